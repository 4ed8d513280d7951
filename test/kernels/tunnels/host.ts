/** A shell that stays in one of the lab's hosts. In a guest it starts a program many times faster than Node does. */
import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';

export class Host {
  private readonly shell;
  private readonly lines;

  constructor(lab, side) {
    this.shell = spawn(...lab.command(side, 'sh'));
    this.lines = createInterface(this.shell.stdout)[Symbol.asyncIterator]();
  }

  /** Runs commands, and throws their output if one fails. */
  async run(...commands) {
    const script = commands.join('\n');
    this.shell.stdin.write(`(set -e\n${script}\n) < /dev/null 2>&1; echo "status $?"\n`);
    for (let output = ''; ; ) {
      const { value } = await this.lines.next();
      if (value.endsWith('status 0')) return;
      output += `${value}\n`;
      if (/status \d+$/.test(value)) throw new Error(`${output}from: ${script}`);
    }
  }

  /** Runs commands of `ip`. */
  ip(...commands) {
    return this.run("ip -batch - << 'END'", ...commands, 'END');
  }

  /** Makes settings under /proc/sys/net, each written as PATH=VALUE. */
  set(...settings) {
    return this.run(...settings.map((setting) => setting.replace(/(.*)=(.*)/, 'echo $2 > /proc/sys/net/$1')));
  }

  /** The counters of the IP stack whose names match. */
  counters(wanted) {
    const rows = ['snmp', 'netstat', 'snmp6']
      .flatMap((table) => readFileSync(`/proc/${this.shell.pid}/net/${table}`, 'utf8').trim().split('\n'))
      .map((row) => row.split(/\s+/));
    // IPv6 has a row for each counter. The rest have a row of names above a row of values.
    const all = rows.flatMap((row, n) =>
      row[0].endsWith(':') ? row.map((name, column) => [row[0] + name, rows[n + 1][column]]) : [row],
    );
    return Object.fromEntries(all.filter(([name]) => wanted.test(name)).map(([name, count]) => [name, Number(count)]));
  }

  close() {
    this.shell.stdin.end();
  }
}
