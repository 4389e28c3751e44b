// Real sockets through real routers.
import { describe, expect, test } from 'vitest';
import { formOf, over, spread } from '../../support/lab/encapsulations.js';
import { exampleLab, sharedLab, startLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const [SMALL_LABS] = spread('bierv6');

describe.each([
  ...spread().map((row) => ({ ...row, underlay: 'isis' })),
  { ...SMALL_LABS, underlay: 'static' },
])('the mesh example over $encapsulation, underlay $underlay', (row) => {
  const lab = sharedLab(`underlay: ${row.underlay}\n${over(row, exampleLab('mesh'))}`);
  const isBier = ({ bytes }) => formOf(row, bytes) === 'bier';
  const join = (hosts, group, options?) =>
    Promise.all(hosts.map((host) => lab.receiver(host, group, options)));

  test('the very first datagram after `up` arrives', async () => {
    const receivers = await join(['tv1', 'tv2', 'tv3'], '232.1.1.1');
    await (await lab.sender('source', '232.1.1.1')).send();
    await expect.poll(() => receivers.map((receiver) => receiver.numbers())).toEqual([[0], [0], [0]]);
  });

  test.each(['232.1.1.1', 'ff3e::8000:1'])(
    '%s reaches three sets, over a LAN, PHP and, over IPv6, a non-BIER router',
    async (group) => {
      const sender = await lab.sender('source', group);
      const receivers = await join(['tv1', 'tv2', 'tv3', 'tv4'], group, { source: sender.source });
      await expectDelivery(sender, receivers, { count: 100 });
      await expectDelivery(sender, receivers, { size: 1452 });
    },
  );

  test('an any-source flow goes to its receivers alone', async () => {
    const [other, ...receivers] = await join(['tv1', 'tv2', 'tv3'], '239.1.1.1');
    await expectDelivery(await lab.sender('source', '239.1.1.1'), receivers, { others: [other] });
  });

  test('the PHP requester gets no BIER header, and the others on its LAN do', async () => {
    const capture = await lab.capture('hub', 'core-lan');
    await expectDelivery(
      await lab.sender('source', '232.1.1.1'),
      await join(['tv1', 'tv2', 'tv3'], '232.1.1.1'),
      { size: 1000 },
    );
    capture.close();
    const forms = (node) => {
      const mac = lab.attachment(node, 'core-lan').port.mac.replaceAll(':', '');
      const frames = capture.frames.filter(
        ({ bytes }) => bytes.length > 1000 && bytes.toString('hex', 0, 6) === mac,
      );
      return frames.map(({ bytes }) => formOf(row, bytes));
    };
    expect(forms('popper')).toEqual(Array(20).fill('popped'));
    expect(forms('near')).toEqual(Array(20).fill('bier'));
    expect(forms('plain')).toEqual(Array(20).fill('bier'));
  });

  test('flows spread over equal-cost paths, and each arrives once', async () => {
    const captures = [await lab.capture('head', 'left'), await lab.capture('head', 'right')];
    const receivers = await join(['tv3'], '239.1.1.1');
    const sources = Array.from({ length: 32 }, (_, index) => `10.0.7.${100 + index}`);
    const script = `for source in ${sources.join(' ')}; do echo address add $source/24 dev to-head; done | ip -batch -`;
    await lab.run('source', 'sh', ['-c', script]);
    for (const source of sources) await (await lab.sender('source', '239.1.1.1', { source })).send();

    await expect.poll(() => receivers[0].datagrams.map(({ source }) => source).sort()).toEqual(sources);
    for (const capture of captures) capture.close();
    const [left, right] = captures.map(({ frames }) => frames.filter(isBier).length);
    expect(Math.min(left, right)).toBeGreaterThan(0);
    // One packet for each of the two sets.
    expect(left + right).toBe(2 * sources.length);
  });
});

test('two VPNs with the same (S,G) stay apart', async () => {
  const lab = await startLab(over(SMALL_LABS, exampleLab('static-vpns')));
  const [red, blue] = [await lab.receiver('red-tv', '232.1.1.1'), await lab.receiver('blue-tv', '232.1.1.1')];
  await expectDelivery(await lab.sender('red-source', '232.1.1.1'), [red], { others: [blue] });
  await expectDelivery(await lab.sender('blue-source', '232.1.1.1'), [blue], { others: [red] });
});

test.each(['isis', 'static'])(
  'over %s, a flow outlives a cut link, a restart, a kill and a reload',
  async (underlay) => {
    const lab = await startLab(`underlay: ${underlay}\n${over(SMALL_LABS, exampleLab('line'))}`);
    const sender = await lab.sender('source', '232.1.1.1');
    const viewer = await lab.receiver('viewer', '232.1.1.1');

    await lab.link('a', 'b', 'down');
    await expect
      .poll(async () => (await lab.show('a', 'bift')).filter(({ state }) => state === 'up'))
      .toEqual([]);
    // Or a probe could take the old route, just before SPF withdraws it.
    if (underlay === 'isis') await expect.poll(() => lab.show('a', 'routes')).toEqual([]);
    await lab.link('a', 'b', 'up');
    await expectDelivery(sender, [viewer]);

    await lab.restart('b');
    await expectDelivery(sender, [viewer]);

    await lab.kill('c');
    await lab.start('c');
    await expectDelivery(sender, [viewer]);

    await lab.reload('a', (config) => (config.instances[0]['static-flows'][0].group = '232.2.2.2'));
    await expectDelivery(await lab.sender('source', 'ff3e::8000:1'), [
      await lab.receiver('viewer', 'ff3e::8000:1'),
    ]);
    await lab.reload('c', (config) => (config.instances[0]['static-joins'][0].group = '232.2.2.2'));
    await expectDelivery(await lab.sender('source', '232.2.2.2'), [
      await lab.receiver('viewer', '232.2.2.2'),
    ]);
  },
);
