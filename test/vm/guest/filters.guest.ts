// Before Linux 6.6 there is no tcx, and bierd's tc programs are filters of a qdisc.
import { describe, expect, it, vi } from 'vitest';
import { startDaemon } from '../../../src/lab/processes.js';
import { hasTcx } from '../../../src/linux/tcx.js';
import { sharedLab } from '../../support/lab/lab.js';
import { status } from '../../support/lab/restart.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const GROUP = '232.1.1.1';

describe.skipIf(hasTcx())('without tcx', () => {
  const lab = sharedLab(`
underlay: static
mode: tc
routers: { a: { daemon: false } }
hosts: [source, viewer]
links: [[a, source], [a, viewer]]
flows: [{ sender: source, group: ${GROUP}, receivers: [viewer] }]
`);
  const tc = (line) => lab.run('a', 'sh', ['-c', `tc ${line}`]);
  const qdiscs = async () =>
    JSON.parse(await tc('-j qdisc show'))
      .filter(({ kind, dev }) => kind !== 'noqueue' && !dev.startsWith('bierd-'))
      .map(({ kind, dev }) => `${kind} ${dev}`)
      .sort();
  const expectFlow = async () =>
    expectDelivery(await lab.sender('source', GROUP), [await lab.receiver('viewer', GROUP)]);

  async function start() {
    await startDaemon(lab.name, 'a');
    const isForwarding = async () => (await status(lab, 'a').catch(() => ({}))).forwarding;
    await vi.waitUntil(isForwarding, { timeout: 600_000, interval: 1000 });
  }

  it("an operator's ingress qdisc takes the filter, and stays at the exit", async () => {
    await tc('qdisc add dev to-source ingress');
    await start();
    expect(await qdiscs()).toEqual(['clsact to-viewer', 'ingress to-source']);
    await expectFlow();
    await lab.stop('a');
    expect([await qdiscs(), await tc('filter show dev to-source ingress')]).toEqual([
      ['ingress to-source'],
      '',
    ]);
    await tc('qdisc del dev to-source ingress');
  });

  it('a filter that is taken off comes back, also while no daemon runs', async () => {
    await start();
    await tc('qdisc del dev to-source clsact');
    await expectFlow();
    await lab.kill('a');
    await expectFlow();
    await tc('filter del dev to-source ingress');
    await start();
    await expectFlow();
  });

  it("--cleanup removes the filters, and the qdiscs but for one with another's filter", async () => {
    await tc("filter add dev to-viewer egress pref 200 bpf bytecode '1,6 0 0 0'");
    await lab.kill('a');
    await lab.run('a', 'bierd', ['--cleanup']);
    expect([await qdiscs(), await tc('filter show dev to-viewer ingress')]).toEqual([
      ['clsact to-viewer'],
      '',
    ]);
  });
});
