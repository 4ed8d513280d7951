/** ClassBench's sets: Weir's whole way from a looped capture to a null port, beside rte_acl's lookups alone. */

import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { contains, frameOf, patternsOf, traceOf } from '../../tools/classbench.js';
import { pcap } from '../../tools/packets.js';
import { checked, loopToNull, withWeir } from '../contenders.js';
import { drawing } from '../flows.js';
import { ensure } from '../measure.js';
import { eal } from '../peers/dpdk-program.js';
import { CLASSBENCH_SETS, classBench, classBenchFile, classBenchScript } from '../rule-sets.js';
import type { Workload } from '../workload.js';

const TRACE = 100_000;
const CHECKED = 1000;
/** Weir grows its decision tree in the background, as rte_acl builds its trie beforehand. */
const TREE_MILLISECONDS = 1000;

function firewall(set: string): Workload {
  return {
    name: `firewall-${set}`,
    title: `ClassBench ${set} at 10k, forwarding against lookups only`,
    unit: 'Mpps',
    needs: ['data', 'dpdk-test-acl'],
    peer: 'rte_acl',
    target: { atLeast: 1 },
    prepare(file) {
      const boxes = classBench(set);
      const headers = traceOf(boxes, TRACE, drawing());
      const [capture, rules] = [
        file('in.pcap', pcap(headers.map(frameOf))),
        file('rules.flow', classBenchScript(boxes)),
      ];
      const lines = headers.map(
        ([src, dst, ...rest]) => `0x${src.toString(16)}\t0x${dst.toString(16)}\t${rest.join('\t')}\t0\n`,
      );
      const words = [
        `--rulesf=${classBenchFile(set)}`,
        `--tracef=${file('trace', lines.join(''))}`,
        `--tracenum=${TRACE}`,
      ];
      return {
        weir: checked(loopToNull(capture, rules, TREE_MILLISECONDS), () =>
          withWeir({ ports: ['null', 'null'] }, rules, async (weir) => {
            await sleep(TREE_MILLISECONDS);
            const boxOf = boxes.flatMap((box, n) => patternsOf(box).map(() => n));
            for (const header of headers.slice(0, CHECKED)) {
              const [winner] = weir.trace(0, frameOf(header)).rules;
              ensure(
                (boxOf[winner] ?? -1) === boxes.findIndex((box) => contains(box, header)),
                `Weir classified ${header} wrong`,
              );
            }
          }),
        ),
        async peer() {
          const options = [...words, '--tracestep=256', '--iter=100', '--verbose=0', '--alg=avx2'];
          const report = execFileSync('dpdk-test-acl', [...eal(4096), '--', ...options], {
            encoding: 'utf8',
            stdio: 'pipe',
          });
          const rate = Number(/([\d.]+) pkt\/sec/.exec(report)?.[1]);
          ensure(rate > 0, `rte_acl gave no rate:\n${report}`);
          return [rate / 1e6];
        },
      };
    },
  };
}

export const FIREWALL_WORKLOADS = CLASSBENCH_SETS.map(firewall);
