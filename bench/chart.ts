/** Draws each result's ratio to its peer as a bar, on a scale that gives a loss as much room as a gain. */

import { type Result, threeDigits } from './report.js';

const [WIDTH, LABELS, ROW, TOP] = [900, 520, 24, 56];
const TICKS = [0.25, 0.5, 1, 2, 4, 8, 16];

const escaped = (text: string): string => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);
const xOf = (ratio: number): number =>
  Math.round(LABELS + ((WIDTH - LABELS - 50) * Math.log2(Math.min(Math.max(ratio, 0.25), 16) / 0.25)) / 6);

export function drawChart(machine: string, results: readonly Result[]): string {
  // Where less is better the ratio is turned over, so that to the right is always Weir's gain.
  const rows = results.flatMap(({ title, peer, ratio, target }) =>
    ratio === undefined ? [] : { label: `${title} (${peer})`, gain: target && 'atMost' in target ? 1 / ratio : ratio },
  );
  const heading = `Weir's speed over its peer's, on ${machine}`;
  const bottom = TOP + rows.length * ROW;
  const text = (x: number, y: number, words: string, anchor = 'start'): string =>
    `<text x="${x}" y="${y}" text-anchor="${anchor}">${escaped(words)}</text>`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${bottom + 12}" font-family="sans-serif" font-size="12">`,
    `<title>${escaped(heading)}</title>`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    text(12, 20, heading),
    ...TICKS.flatMap((tick) => [
      `<path d="M${xOf(tick)} ${TOP - 6}V${bottom}" stroke="${tick === 1 ? '#333' : '#ddd'}"/>`,
      text(xOf(tick), TOP - 12, `${tick}×`, 'middle'),
    ]),
    ...rows.flatMap(({ label, gain }, n) => {
      const [y, left, right] = [TOP + n * ROW, Math.min(xOf(1), xOf(gain)), Math.max(xOf(1), xOf(gain))];
      return [
        text(LABELS - 8, y + 15, label, 'end'),
        `<rect x="${left}" y="${y + 3}" width="${right - left}" height="${ROW - 8}" fill="${gain >= 1 ? '#1f6fb2' : '#d9822b'}"/>`,
        text(right + 5, y + 15, threeDigits(gain)),
      ];
    }),
    '</svg>\n',
  ].join('\n');
}
