import { FORWARDING_CPU, type Job, type Launch, OTHER_CPU } from '../measure.js';

/** Forwards between two virtual devices, with no rules, until it is stopped. */
export async function startTestpmd(launch: Launch, devices: readonly string[]): Promise<Job> {
  const cores = ['-l', `${OTHER_CPU},${FORWARDING_CPU}`, '--main-lcore', `${OTHER_CPU}`];
  const eal = [
    ...cores,
    '--no-huge',
    '-m',
    '1024',
    '--no-pci',
    '--no-shconf',
    '--no-telemetry',
    ...devices.flatMap((device) => ['--vdev', device]),
  ];
  const job = launch(['stdbuf', '-oL', 'dpdk-testpmd', ...eal, '--', '--total-num-mbufs=32768', '--burst=128', '-a']);
  await job.says('Press enter to exit');
  return job;
}
