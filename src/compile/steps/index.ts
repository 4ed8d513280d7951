/** The code for each step of an action list. */
import type { Step } from '../../flow/shape.js';
import { get, put, tally } from '../../memory/access.js';
import { SharedRecord, TIMER_RESOLUTION, Timer } from '../../memory/action-state.js';
import { Counter } from '../../memory/counter-pool.js';
import { Flag, Packet } from '../../memory/packet.js';
import { WorkerRecord } from '../../memory/worker-record.js';
import { ANY_IP, ETHERNET } from '../../protocol/catalogue.js';
import type { Bits, Header } from '../../protocol/header.js';
import { load8 } from '../../wasm/expression.js';
import type { PacketEditor } from '../packet-editor.js';
import { decide } from './fates.js';
import { decapsulate, encapsulate } from './tunnels.js';

function decrementTtl(editor: PacketEditor): void {
  const ttlOf = ({ fields }: Header): Bits => (fields.ttl ?? fields.hop) as Bits;
  editor.edit([ETHERNET, ANY_IP], ttlOf, (ip, header) => {
    const at = ttlOf(header).offset / 8;
    editor.abandonIf(load8(ip, at).le(1), 'ttl-expired');
    editor.f.store(1, ip, at, load8(ip, at).sub(1));
  });
}

export function compileStep(editor: PacketEditor, step: Step): void {
  const { f, packet, data } = editor;
  switch (step.do) {
    case 'count': {
      const counter = f.let(
        'counter',
        editor.integer(step.counter).add(get(editor.worker, WorkerRecord.counterOffset)),
      );
      tally(f, counter, Counter.packets, 1);
      tally(f, counter, Counter.bytes, get(packet, Packet.length));
      break;
    }
    case 'age': {
      // Writing seldom keeps the line shared between workers that hit the same rule.
      const [timer, now] = [f.let('timer', editor.integer(step.timer)), get(packet, Packet.time)];
      f.if(now.gt(get(timer, Timer.lastHit).add(TIMER_RESOLUTION)), () => put(f, timer, Timer.lastHit, now));
      break;
    }
    case 'shared':
      editor.withData(get(editor.integer(step.handle), SharedRecord.data), () => {
        for (const inner of step.steps) compileStep(editor, inner);
      });
      break;
    case 'mark':
      put(f, packet, Packet.mark, editor.integer(step.id));
      editor.setFlag(Flag.marked);
      break;
    case 'write':
      editor.edit(
        step.layers,
        () => step.bits,
        (header) => f.copy(header, step.bits.offset / 8, data, step.value, step.bits.width / 8),
      );
      break;
    case 'decrementTtl':
      decrementTtl(editor);
      break;
    case 'decapsulate':
      decapsulate(editor, step.layers);
      break;
    case 'encapsulate':
      encapsulate(editor, step);
      break;
    default:
      decide(editor, step);
  }
}
