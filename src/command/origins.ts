/** Where in a script each rule was written, for `weir trace`. */

import type { Forwarder } from '../api/forwarder.js';
import { MAX_PORTS } from '../memory/root.js';

const FEWEST_TO_PRUNE = 4096;

export class Origins {
  /** By port, then id. */
  private places = Array.from({ length: MAX_PORTS }, () => new Map<number, { file: string; line: number }>());
  private mostKept = 2 * FEWEST_TO_PRUNE;

  note(port: number, id: number, file: string, line: number): void {
    this.places[port].set(id, { file, line });
  }

  of(port: number, id: number): string | undefined {
    const place = this.places[port].get(id);
    return place && `${place.file}:${place.line}`;
  }

  /** Forgets the rules that have been destroyed, whenever they may have become half of all. */
  prune({ client }: Forwarder): void {
    if (this.places.reduce((sum, { size }) => sum + size, 0) < this.mostKept) return;
    const [rows, old] = [client.connection.call('rulesByAge'), this.places];
    this.places = old.map(() => new Map());
    for (let at = 0; at < rows.length; at += 2) {
      const place = old[rows[at]].get(rows[at + 1]);
      if (place) this.places[rows[at]].set(rows[at + 1], place);
    }
    this.mostKept = 2 * Math.max(FEWEST_TO_PRUNE, rows.length / 2);
  }
}
