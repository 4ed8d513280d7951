import type { PortInfo, RuleCount, Statistics } from '../api/index.js';

const MOST_RULES = 10;

export const grouped = (number: number): string => String(number).replace(/\B(?=(\d{3})+$)/g, ',');

/** Three digits and a prefix, as in "12.3 M". */
export function scaled(number: number): string {
  const power = Math.max(0, Math.min(4, Math.floor(Math.log10(Number(number.toPrecision(3))) / 3)));
  return `${power > 0 ? (number / 1000 ** power).toPrecision(3) : Math.round(number)} ${['', 'k', 'M', 'G', 'T'][power]}`;
}

/** The first column is flush left, and the others flush right. */
export function table(rows: readonly (readonly string[])[]): string[] {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  return rows.map((row) =>
    row.map((cell, n) => (n === 0 ? cell.padEnd(widths[n]) : cell.padStart(widths[n]))).join('  '),
  );
}

function nonZero(counts: Record<string, number> = {}): string {
  return Object.entries(counts)
    .filter(([, count]) => count > 0)
    .map(([name, count]) => `${name} ${grouped(count)}`)
    .join(', ');
}

export function summarise(ports: readonly PortInfo[], statistics: Statistics, rules: readonly RuleCount[]): string {
  const rate = (packets: number): string => `${scaled(packets / (statistics.seconds || 1))}pps`;
  const portRows = statistics.ports.map(({ id, rxPackets, txPackets }) => [
    `${id} ${ports.find((port) => port.id === id)?.spec.replace(/=[^,]*\//g, '=') ?? 'detached'}`,
    ...[rxPackets, txPackets].flatMap((packets) => [grouped(packets), rate(packets)]),
  ]);
  const busiest = rules
    .filter(({ hits }) => hits > 0)
    .sort((a, b) => b.hits - a.hits)
    .slice(0, MOST_RULES);
  const ruleRows = busiest.map(({ port, id, hits, bytes }) => [
    `#${id} of port ${port}`,
    grouped(hits),
    grouped(bytes),
  ]);
  const lost = statistics.ports.flatMap(({ id, kernel: { txRingEmpty: _, fillRingEmpty: __, ...losses } = {} }) =>
    nonZero(losses) ? `lost in the kernel at port ${id}: ${nonZero(losses)}` : [],
  );
  const lines = [
    ...table([['port', 'received', 'rate', 'sent', 'rate'], ...portRows]),
    ...(busiest.length > 0 ? table([['rule', 'hits', 'bytes'], ...ruleRows]) : []),
    `dropped: ${nonZero(statistics.drops) || 'none'}`,
    ...lost,
    ...(statistics.workers.restarts > 0 ? [`workers replaced: ${statistics.workers.restarts}`] : []),
  ];
  return [`forwarded for ${statistics.seconds.toFixed(2)} s`, ...lines].join('\n  ');
}
