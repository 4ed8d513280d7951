import { expect, test } from 'vitest';
import { chooseLayout } from '../../src/control/workers/layout.js';
import { Outlet, outlet } from '../../src/memory/worker-record.js';
import { ethernet, ipv4, ipv6, tcp } from '../../tools/packets.js';
import { Rig } from '../support/rig.js';

const tap = { input: 'endless', parallelism: Number.POSITIVE_INFINITY };
const veth = { input: 'endless', parallelism: 1 };
const capture = { input: 'finite', parallelism: 1 };

test.for([
  [1, {}, [tap, tap], 1, 0],
  [2, {}, [tap, tap], 1, 0],
  [16, {}, [tap, tap], 4, 0],
  [16, {}, [veth, veth], 2, 0],
  [16, {}, [capture, capture], 1, 0],
  [16, { workers: 6 }, [veth, veth], 6, 1],
  [16, { ioWorkers: 1 }, [veth, veth], 3, 1],
  [16, { cpus: [1, 2, 3, 4, 5, 6] }, [tap], 6, 0],
])('%i cores with %j', ([cores, settings, devices, workers, ioWorkers]) => {
  expect(chooseLayout(settings, devices, cores)).toEqual({ workers, ioWorkers });
});

test('both directions of a flow go to one worker, and flows are spread evenly', () => {
  const rig = new Rig();
  const { arena, kernels, worker } = rig.context;
  const workerFor = (packet) => {
    const accept = rig.pipeline.accept;
    let chosen = -1;
    rig.pipeline.accept = (count) => {
      kernels.sortByFlow(worker, count, 4);
      chosen = [0, 1, 2, 3].find((n) => arena.get32(outlet(worker, n), Outlet.count) > 0);
      arena.set32(outlet(worker, chosen), Outlet.count, 0);
      accept.call(rig.pipeline, count);
    };
    rig.pass(packet);
    rig.pipeline.accept = accept;
    return chosen;
  };
  const load = [0, 0, 0, 0];
  for (let port = 1024; port < 3024; port++) {
    const [ip, a, b] = port % 2 ? [ipv4, '10.0.0.1', '10.0.7.2'] : [ipv6, 'fe80::1', '2001:db8::2'];
    const there = workerFor(ethernet({}, ip({ src: a, dst: b }, tcp({ src: port, dst: 80 }))));
    expect(workerFor(ethernet({}, ip({ src: b, dst: a }, tcp({ src: 80, dst: port }))))).toBe(there);
    load[there]++;
  }
  expect(Math.min(...load)).toBeGreaterThan(420);
});
