/** What a forwarder reads is never written over, and never read for ever. */
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, linkSync, lstatSync, readFileSync, renameSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { sessionOf } from '../../src/command/session.js';
import { commandsIn } from '../../src/command/syntax/source.js';
import { runScript } from '../../src/index.js';
import { ethernet, ipv4, pcap, udp } from '../../tools/packets.js';
import { background, start, WEIR, weir } from '../support/cli.js';
import { Rig } from '../support/rig.js';
import { scratch } from '../support/scratch.js';

const RULE = 'flow create 0 ingress pattern end actions drop / end\n';
const FLEX =
  '{"next_header":{"field_mode":"FIELD_MODE_FIXED","field_base":64},"input_link":[{"item":"udp dst is 99"}]}';
const CAPTURE = pcap([ethernet({}, ipv4({}, udp({})))]);
const messages = (rig, script, options?) => runScript(rig.weir, script, options).map(({ message }) => message);

describe('an output', () => {
  const INPUTS = {
    rules: 'load part\nflow flex_item create 0 0 flex.json\n',
    part: RULE,
    'flex.json': FLEX,
    'in.pcap': CAPTURE,
  };

  function withInputs() {
    const file = scratch();
    for (const [name, content] of Object.entries(INPUTS)) file(name, content);
    const rig = new Rig({ ports: [`pcap:rx=${file('in.pcap')}`, 'null'] });
    expect(messages(rig, { file: file('rules') })).toEqual([]);
    rig.weir.client.connection.call('prepareOutputs');
    return { file, rig, say: (text) => messages(rig, { text, folder: file('') }).join() };
  }

  test.for(Object.keys(INPUTS))('cannot be %s, under any name', (name) => {
    const { file, rig, say } = withInputs();
    symlinkSync(name, file('soft'));
    linkSync(file(name), file('hard'));
    for (const output of [name, 'soft', 'hard']) {
      file('next', `port attach pcap:tx=${output}`);
      const commands = [
        `port attach pcap:tx=${output}`,
        `port set 9 net_pcap0,tx_pcap=${output}`,
        'config load next',
        `flow dump 0 all ${output}`,
        `flow dump 0 all ${output} append`,
        ...(name === 'rules' ? [] : [`config save ${output}`]),
      ];
      for (const command of commands) expect(say(command), command).toContain(`is also the input ${file(name)}`);
      expect(() => rig.weir.attachPort({ type: 'pcap', tx: file(output) })).toThrow('is also the input');
    }
    expect(readFileSync(file(name))).toEqual(Buffer.from(INPUTS[name]));
  });

  test('of config save may be the rules, which stay an input, or a saved file that they load', () => {
    const { file, say } = withInputs();
    expect(say('config save rules\nconfig load rules\nconfig save rules')).toBe('');
    expect(say('port attach pcap:tx=rules')).toContain('is also the input');
    file('state', '');
    for (const _ of [1, 2]) {
      expect(say(`config load ${file('outer', 'load state')}`)).toBe('');
      expect(say('config save state')).toBe('');
    }
    expect(readFileSync(file('state'), 'utf8')).toMatch(/^config version/);
  });

  test('that a configuration attaches and then loads fails it, and is not touched', () => {
    const { file, say } = withInputs();
    file('later', RULE);
    expect(say(`config load ${file('next', 'port attach pcap:tx=later\nload later')}`)).toContain('is also the input');
    expect(readFileSync(file('later'), 'utf8')).toBe(RULE);
  });

  test('cannot be a capture that was renamed while it is read, or another output by a link to nothing', () => {
    const { file, rig, say } = withInputs();
    renameSync(file('in.pcap'), file('moved.pcap'));
    expect(say('port attach pcap:tx=moved.pcap')).toContain('is the file that a port opened as');
    expect(readFileSync(file('moved.pcap'))).toEqual(CAPTURE);
    rig.weir.files.addOutput(file('statistics'));
    symlinkSync('statistics', file('link'));
    expect(say('port attach pcap:tx=link')).toContain('is also the output');
  });

  test('of a configuration that fails leaves a link to nothing as it was', () => {
    const { file, say } = withInputs();
    symlinkSync('target', file('link'));
    expect(say(`config load ${file('next', 'port attach pcap:tx=link\nnonsense')}`)).toContain('nonsense');
    expect([lstatSync(file('link')).isSymbolicLink(), existsSync(file('target'))]).toEqual([true, false]);
  });

  test('of the command line cannot be a file that the rules load, or rules that come later', () => {
    const file = scratch();
    const [rules, part] = [file('rules', 'load part'), file('part', RULE)];
    const runs = [
      ['--rules', rules, '--stats-json', part],
      ['--rules', file('dump', 'flow dump 0 all part'), '--rules', part],
    ];
    for (const words of runs)
      expect(weir('run', '--duration', '0', '--port', 'null', ...words)).toMatchObject({
        status: 1,
        stderr: expect.stringContaining('is also the input'),
      });
    expect(readFileSync(part, 'utf8')).toBe(RULE);
  });

  test('of weir capture cannot be the rules', async () => {
    const file = scratch();
    const job = await start(['--port', 'null', '--rules', file('rules', RULE), '--control', file('socket')]);
    const capture = weir('capture', '--control', file('socket'), '--duration', '0', '-w', file('rules'));
    expect(capture).toMatchObject({ status: 1, stderr: expect.stringContaining('is also the input') });
    await job.stop();
    expect(readFileSync(file('rules'), 'utf8')).toBe(RULE);
  });
});

describe('input that never ends', () => {
  /** A pipe that a shell command writes to. */
  function fed(command) {
    const pipe = scratch()('pipe');
    execFileSync('mkfifo', [pipe]);
    background('sh', ['-c', `exec > ${pipe}; ${command}`]);
    return pipe;
  }

  test.for([
    ['load /dev/zero', 'this is not text'],
    ['config load /dev/zero', 'this is not text'],
    ['flow flex_item create 0 0 /dev/zero', 'is longer than 65536 characters'],
  ])('is refused by %s', ([text, message]) => {
    expect(messages(new Rig(), { text }, { keepGoing: true })).toEqual([expect.stringContaining(message)]);
  });

  test.for([
    ['a line', "exec tr '\\0' x < /dev/zero", 'a command has at most 65536'],
    ['a continued line', "exec yes 'flow create 0 ingress pattern \\'", 'a command has at most 65536'],
    ['comments', "exec yes '# and so on, and so on, and so on'", 'characters without a command'],
  ])('is refused when it is %s', ([_, command, message]) => {
    const rig = new Rig();
    expect(messages(rig, { text: `load ${fed(command)}` })).toEqual([expect.stringContaining(message)]);
    expect(messages(rig, { text: `load ${fed(command)}` }, { keepGoing: true }).join()).toContain('without a command');
  });

  test('is refused when it is mistakes, or a script that loads itself many times', () => {
    const [rig, options] = [new Rig(), { keepGoing: true }];
    expect(messages(rig, { text: `load ${fed('exec yes')}` }, options).join()).toContain('has given 1000 errors');
    expect(messages(rig, { file: scratch()('self', 'load self\n'.repeat(9)) }, options)).toEqual([
      'scripts load each other more than 16 deep',
    ]);
    expect(messages(rig, { text: RULE })).toEqual([]);
  });

  test('is not waited for by a running forwarder, which still reads a pipe that is written', () => {
    const [rig, silent] = [new Rig(), scratch()('silent')];
    execFileSync('mkfifo', [silent]);
    sessionOf(rig.weir).patience = 20;
    expect(messages(rig, { text: `load ${fed('sleep 0.1; echo nonsense')}` }).join()).toContain('nonsense');
    sessionOf(rig.weir).patience = 0.1;
    expect(messages(rig, { text: `load ${silent}` }).join()).toContain('has given nothing for 0.1 seconds');
  });

  test("is refused on the shell's standard input, and rules from a pipe outlast a reload", async () => {
    const socket = scratch()('socket');
    const job = await start(['--port', 'null', '--control', socket, '--rules', fed(`echo '${RULE}'`)]);
    const ctl = (source) =>
      spawnSync('sh', ['-c', `${source} | "$0" "$1" ctl --control "$2"`, process.execPath, WEIR, socket], {
        encoding: 'utf8',
        timeout: 30_000,
      });
    for (const source of ['cat /dev/zero', "yes 'flow create 0 ingress pattern \\'"])
      expect(ctl(source)).toMatchObject({ status: 1, stderr: expect.stringContaining('a command has at most') });
    job.child.kill('SIGHUP');
    await job.says('cannot be read a second time');
    expect(ctl("echo 'flow list 0' | iconv -t utf-16").stdout).toContain('DROP');
    await job.stop();
  });
});

test('the commands after one that is too long keep their lines, however the text comes in pieces', () => {
  const text = `a\n${'x'.repeat(150_000)}\r\nb \\\nc\n${'y \\\n'.repeat(30_000)}z\nd`;
  for (const size of [1000, 65_536, 75_002, 150_003, text.length]) {
    const pieces = Array.from({ length: Math.ceil(text.length / size) }, (_, n) => text.substr(n * size, size));
    expect([...commandsIn(pieces)].map(({ line, problem, words }) => [line, problem ? '!' : words.join()])).toEqual([
      [1, 'a'],
      [2, '!'],
      [3, 'b,c'],
      [5, '!'],
      [30_006, 'd'],
    ]);
  }
});
