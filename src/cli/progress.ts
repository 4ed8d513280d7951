import { statSync } from 'node:fs';

const WIDTH = 30;
const QUIET_MILLISECONDS = 300;
const REDRAW_MILLISECONDS = 100;

/** Of a pipe or a gzipped file it is not known how much is to come. */
export function sizeOf(path: string): number {
  return (!path.endsWith('.gz') && statSync(path, { throwIfNoEntry: false })?.size) || Number.NaN;
}

/** A bar on standard error, if that is a terminal. Work that ends quickly never shows one. */
export class ProgressBar {
  private nextDraw = performance.now() + QUIET_MILLISECONDS;
  private drawn = '';

  constructor(private readonly label: string) {}

  update(fraction: number): void {
    if (!process.stderr.isTTY || Number.isNaN(fraction) || performance.now() < this.nextDraw) return;
    const done = Math.min(1, fraction);
    const bar = '█'.repeat(Math.round(done * WIDTH)).padEnd(WIDTH, '░');
    this.drawn = `\r${this.label.slice(-40)} ${bar} ${String(Math.floor(done * 100)).padStart(3)}%`;
    process.stderr.write(this.drawn);
    this.nextDraw = performance.now() + REDRAW_MILLISECONDS;
  }

  /** Keeps the bar below whatever `write` puts on the terminal. */
  interrupt(write: () => void): void {
    if (this.drawn) process.stderr.write('\r\x1b[K');
    write();
    if (this.drawn) process.stderr.write(this.drawn);
  }

  /** Call before writing anything else. */
  clear(): void {
    if (this.drawn) process.stderr.write('\r\x1b[K');
    this.drawn = '';
  }
}
