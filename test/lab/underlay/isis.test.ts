// IS-IS in real daemons: kernel routes, the data plane's tables, and traffic.
import { describe, expect, test } from 'vitest';
import { encodeIpFrame } from '../../../src/net/ip-packet.js';
import { ALL_ROUTERS } from '../../../src/underlay/isis/packet/code-points.js';
import { encodeFrame } from '../../../src/underlay/isis/packet/frame.js';
import { sharedLab, startLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const GROUP = '232.1.1.1';

describe('a square with one non-BIER corner', () => {
  // Without address blocks and static roots, all that the routers know of each other comes from IS-IS.
  const lab = sharedLab(`
config: { bier: { address-blocks: [] } }
routers:
  a: { config: { instances: [{ name: public, static-flows: { group: ${GROUP}, bfr-ids: 2000 } }] } }
  b:
  plain: { bier: false }
  d: { bfr-id: 2000, config: { instances: [{ name: public, static-joins: { group: ${GROUP}, interface: to-viewer } }] } }
hosts: [source, viewer]
links: [[a, b], [a, plain], [b, d], [plain, d], [a, source], [d, viewer]]
`);
  const D = '2001:db8::4';
  const ip = (node, command) => lab.run(node, 'ip', command.split(' '));
  /** Each as `protocol metric interfaces`. */
  const kernelRoutes = async (selector = D, node = 'a') => {
    // ip leaves out the protocol when that is the selector.
    const routes = JSON.parse(await ip(node, `-6 -json -details route show ${selector}`));
    return routes.map(
      (route) =>
        `${route.protocol ?? 201} ${route.metric} ${(route.nexthops ?? [route]).map(({ dev }) => dev).sort()}`,
    );
  };
  const BOTH_WAYS = '201 1115 to-b,to-plain';
  const expectRoutes = (...routes) => expect.poll(() => kernelRoutes()).toEqual(routes);
  const neighborsOfA = async () =>
    (await lab.show('a', 'bift')).map(({ name, state }) => `${name} ${state}`).sort();
  const counter = async (name) => (await lab.show('a', 'counters'))[name];
  const expectTraffic = async () =>
    expectDelivery(await lab.sender('source', GROUP), [await lab.receiver('viewer', GROUP)]);
  const expectRecovered = async () => {
    await expectRoutes(BOTH_WAYS);
    await expect.poll(neighborsOfA).toEqual(['b up', 'd up']);
    await expectTraffic();
  };

  test('has equal-cost routes in the kernel and the BIFT, and shows them', async () => {
    await expectRecovered();
    const show = async (...what) => (await lab.bierctl('a', 'show', ...what)).stdout;
    expect(await show('routes')).toMatch(/ 2000 +d +2001:db8::4 +isis +20 +2001:db8:b::2,2001:db8:b::4 +-$/m);
    expect(await show('isis', 'neighbors')).toMatch(/^to-plain +plain +0000.0000.0003 +2 +up /m);
    expect(await show('isis', 'routes')).toMatch(/^2001:db8::4\/128 +2 +20 +fe80\S+%to-b,fe80\S+%to-plain /m);
    expect(await show('isis', 'summary')).toMatch(/^a is 0000.0000.0001 in 49.0001/);
  });

  test.each([
    ['b', 'to-plain', 'd up'],
    ['plain', 'to-b', 'b up'],
  ])('traffic goes round when %s loses its link to d', async (router, way, neighbor) => {
    await lab.link(router, 'd', 'down');
    await expectRoutes(`201 1115 ${way}`);
    await expect.poll(neighborsOfA).toEqual([neighbor]);
    await expectTraffic();
    await lab.link(router, 'd', 'up');
    await expectRecovered();
  });

  test('routes that are flushed, or lost in a flap, come back', async () => {
    await ip('a', '-6 route flush proto 201');
    await expectRoutes(BOTH_WAYS);
    await lab.run('a', 'sh', ['-c', "printf 'link set to-b down\nlink set to-b up\n' | ip -batch -"]);
    await expect.poll(() => kernelRoutes('2001:db8::2')).toEqual(['201 1115 to-b']);
    await expectRecovered();
  });

  test.each(['replace', 'append'])(
    "another protocol's route stays, also after ip route %s on ours",
    async (verb) => {
      const foreign = [1024, 1115].map((metric) => `${D} via 2001:db8:f:1::2 metric ${metric} proto bird`);
      const kept = ['bird 1024 to-b', 'bird 1115 to-b'];
      for (const route of foreign) await ip('a', `-6 route ${verb} ${route}`);
      const problem = async () =>
        (await lab.show('a', 'isis routes')).find(({ prefix }) => prefix === `${D}/128`)?.problem;
      await expect.poll(problem).toBe('another protocol has this route at metric 1115');
      expect(await kernelRoutes()).toEqual(kept);

      await lab.stop('a');
      expect([await kernelRoutes(), await kernelRoutes('proto 201')]).toEqual([kept, []]);
      await lab.start('a');
      await expect.poll(problem).toBeDefined();
      expect(await kernelRoutes()).toEqual(kept);
      for (const route of foreign) await ip('a', `-6 route del ${route}`);
      await expectRecovered();
    },
  );

  test("access ports cannot reach a learnt BIER address, and a withdrawn router's entries leave the maps", async () => {
    const socket = await lab.packetSocket('source');
    const [from, to] = [lab.attachment('source'), lab.attachment('a', 'source')].map(({ port }) => port.mac);
    const isBlocked = async () => {
      const before = await counter('access-bier-blocked');
      const received = async () => (await lab.show('a', 'counters'))['ingress-no-flow'];
      const marks = await received();
      const packet = { source: lab.address('source', 6), protocol: 59, ttl: 9, payload: Buffer.alloc(8) };
      socket.send(encodeIpFrame({ ...packet, destination: '2001:db8:b::4' }, from, to));
      // Once this one is counted, the first has been judged.
      socket.send(encodeIpFrame({ ...packet, destination: 'ff3e::8000:9' }, from));
      await expect.poll(received).toBeGreaterThan(marks);
      return (await counter('access-bier-blocked')) > before;
    };
    expect(await isBlocked()).toBe(true);

    await lab.stop('d');
    await expect.poll(neighborsOfA).toEqual([]);
    await expectRoutes();
    await expect.poll(isBlocked).toBe(false);
    await lab.start('d');
    await expectRecovered();
  });

  test('a reload changes metrics and adds a passive interface, with the adjacencies kept', async () => {
    const downs = () => lab.log('a').match(/adjacency down/g)?.length;
    const before = downs();
    await ip('a', 'address add 2001:db8:99::1/128 dev lo');
    await lab.reload('a', ({ isis }) => {
      isis.interfaces[0].metric = 50;
      isis.interfaces.push({ name: 'lo', passive: true });
    });
    await expectRoutes('201 1115 to-plain');
    await expect.poll(() => kernelRoutes('2001:db8:99::1', 'd')).toEqual([BOTH_WAYS]);
    await lab.reload('a', ({ isis }) => (isis.interfaces[0].metric = 10));
    await expectRecovered();
    expect(downs()).toBe(before);
  });

  test('a reload takes IS-IS away with its routes, and brings it back', async () => {
    let isis;
    await lab.reload('a', (config) => ([isis, config.isis] = [config.isis, undefined]));
    expect([
      await kernelRoutes('proto 201'),
      await neighborsOfA(),
      await lab.show('a', 'isis neighbors'),
    ]).toEqual([[], [], []]);
    await lab.reload('a', (config) => (config.isis = isis));
    await expectRecovered();
  });

  test('an MTU mismatch and malformed PDUs are reported, and do no harm', async () => {
    const socket = await lab.packetSocket('b', { interface: 'to-a' });
    const source = lab.attachment('b', 'a').port.mac;
    for (const pdu of ['83', '8314010011010000ff']) {
      socket.send(encodeFrame({ destination: ALL_ROUTERS, source, pdu: Buffer.from(pdu, 'hex') }));
    }
    await expect.poll(() => counter('isis-malformed')).toBe(2);

    await lab.link('a', 'b', 'down');
    await ip('b', 'link set to-a mtu 1500');
    await lab.link('a', 'b', 'up');
    await expect
      .poll(async () => (await lab.show('a', 'isis neighbors'))[0].reason)
      .toBe("MTU mismatch: its hellos are padded to 1500, this interface's to 2000");
    await ip('b', 'link set to-a mtu 2000');
    await expectRecovered();
    expect(await counter('protocol-exception')).toBe(0);
  });
});

test('traffic crosses two areas, in two sub-domains, past a router with another length', async () => {
  const second = (bfrId) => `bier: { sub-domains: { id: 2, bfr-id: ${bfrId}, encapsulation: g-bier } }`;
  const red = 'instances: { name: red, sub-domain: 2 }';
  const lab = await startLab(`
config: { isis: { multi-topology: true, authentication: { algorithm: hmac-sha-256, key: secret } } }
routers:
  a: { config: { isis: { level: 1 }, ${second(21)}, ${red} } }
  left: { config: { isis: { level: 1-2 } } }
  right: { config: { isis: { level: 1-2, net: 49.0002.0000.0000.0003.00 } } }
  d: { config: { isis: { level: 1, net: 49.0002.0000.0000.0004.00 }, ${second(24)}, ${red} } }
hosts: [source, viewer, red-source, red-viewer]
links:
  - [a, left]
  - [left, right]
  - [right, d]
  - [a, source]
  - [d, viewer]
  - { nodes: [a, red-source], instance: red }
  - { nodes: [d, red-viewer], instance: red }
flows:
  - { sender: source, group: ${GROUP}, receivers: viewer }
  - { sender: red-source, group: ${GROUP}, receivers: red-viewer }
`);
  expect(await lab.show('a', 'routes')).toMatchObject([
    { subDomain: 1, bfrId: 4, metric: 30, neighbors: ['2001:db8:b::2'] },
    { subDomain: 2, bfrId: 24, metric: 30, neighbors: ['2001:db8:b:1002::4'] },
  ]);
  const [viewer, redViewer] = [await lab.receiver('viewer', GROUP), await lab.receiver('red-viewer', GROUP)];
  await expectDelivery(await lab.sender('source', GROUP), [viewer], { others: [redViewer] });
  await expectDelivery(await lab.sender('red-source', GROUP), [redViewer], { others: [viewer] });

  await lab.reload('left', ({ bier }) => (bier['sub-domains'][0].bsl = 64));
  await expect.poll(async () => (await lab.show('a', 'routes'))[0].neighbors).toEqual(['2001:db8:b::4']);
  await expectDelivery(await lab.sender('source', GROUP), [viewer]);
});
