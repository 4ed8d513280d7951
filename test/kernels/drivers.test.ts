import { describe, expect, test } from 'vitest';
import { start } from '../support/cli.js';
import { expectPing, expectTransfer, openLab } from '../support/hosts.js';
import { BULK } from '../support/pace.js';
import { plug } from './cards.js';

describe.for([
  ['virtio', 'native', / xdp /],
  ['e1000e', 'generic', / xdpgeneric /],
])('%s, in %s mode', ([driver, mode, attached]) => {
  test('ping and TCP pass', async (context) => {
    const lab = openLab(context);
    const ports = [await plug(lab, 'left', `${driver}0`), await plug(lab, 'right', `${driver}1`)];
    const weir = await start(['--port', ...ports], lab);
    for (const side of ['left', 'right']) {
      expect(weir.stderr).toContain(`xdp:${side}: 1 queue, ${mode}, copy`);
      expect(lab.run('switch', `ip link show ${side}`)).toMatch(attached);
    }
    expectPing(lab);
    await expectTransfer(lab, BULK);
    expect((await weir.stop()).ports[1].txBytes).toBeGreaterThan(BULK * 1e6);
  });
});
