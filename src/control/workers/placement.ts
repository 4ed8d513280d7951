/** Which CPUs the workers get, and what is to be said of a place that will slow them. */
import { type CpuQuota, cpuQuota } from '../../linux/cgroup.js';
import { type Card, cardsOf } from '../../linux/numa.js';
import { allowedCpus, formatCpus } from '../../linux/thread.js';
import { type DeviceSpec, formatPortSpec, isInterface } from '../../ports/spec.js';

export interface Machine {
  /** The process's own affinity, which leaves out isolated CPUs. */
  readonly allowed: readonly number[];
  readonly quota?: CpuQuota;
  /** Those of the ports that are interfaces. */
  readonly cards: readonly (Card & { readonly port: string })[];
}

export function surveyMachine(ports: readonly DeviceSpec[]): Machine {
  const cards = ports.flatMap((spec) =>
    !isInterface(spec)
      ? []
      : cardsOf(spec.name).map(({ node, interrupted }) => ({
          port: formatPortSpec({ type: spec.type, name: spec.name }),
          node,
          interrupted: 'busypoll' in spec && spec.busypoll ? [] : interrupted,
        })),
  );
  return { allowed: allowedCpus(), quota: cpuQuota(), cards };
}

/** A part of a CPU's time counts as a core, since the one that is left to the control thread needs no more. */
export const coresOf = ({ allowed, quota }: Machine): number =>
  Math.min(allowed.length, Math.ceil(quota?.cpus ?? Number.POSITIVE_INFINITY));

/** Best first: those beside the most cards, of them those that the cards interrupt least, and of them the highest. */
export function rankCpus({ allowed, cards }: Machine): number[] {
  const interrupted = cards.flatMap((card) => card.interrupted);
  return allowed
    .map((cpu) => ({
      cpu,
      beside: cards.filter(({ node }) => node?.cpus.includes(cpu)).length,
      interrupts: interrupted.filter((each) => each === cpu).length,
    }))
    .sort((a, b) => b.beside - a.beside || a.interrupts - b.interrupts || b.cpu - a.cpu)
    .map(({ cpu }) => cpu);
}

/** The quota, if workers on these CPUs could spend it. The kernel would then stop every thread until its period ends. */
export function bindingQuota({ allowed, quota }: Machine, cpus: readonly number[]): CpuQuota | undefined {
  const reachable = new Set([...allowed, ...cpus]).size;
  return quota && quota.cpus <= new Set(cpus).size && quota.cpus < reachable ? quota : undefined;
}

/** The node that has a card and all the workers, unless it is all that the process can use anyway. */
export function homeNode({ allowed, cards }: Machine, cpus: readonly number[]): number | undefined {
  const node = cards.find((card) => cpus.every((cpu) => card.node?.cpus.includes(cpu)))?.node;
  return node && allowed.some((cpu) => !node.cpus.includes(cpu)) ? node.id : undefined;
}

export function placementWarnings(machine: Machine, cpus: readonly number[]): string[] {
  const warnings = machine.cards.flatMap(({ port, node }) =>
    !node || cpus.some((cpu) => node.cpus.includes(cpu))
      ? []
      : `${port}: its card is on NUMA node ${node.id}, where no worker runs; give --cpus one of ${formatCpus(node.cpus)}`,
  );
  const [quota, busy] = [bindingQuota(machine, cpus), new Set(cpus).size];
  if (quota) {
    warnings.push(
      `the CPU quota in ${quota.file} is ${Number(quota.cpus.toFixed(2))} of a CPU's time and the workers can use ${busy}, ` +
        `so under load the kernel will stop them for the rest of each period; raise it above ${busy}, or limit the process by a cpuset instead`,
    );
  }
  return [...new Set(warnings)];
}
