// FRR's isisd as the non-BIER router between two BIER routers: source - a - frr - b - viewer.
import { describe, expect, test } from 'vitest';
import { Frr } from '../support/lab/frr.js';
import { isisFrames, tsharkComplaints } from '../support/isis-tshark.js';
import { startLab } from '../support/lab/lab.js';
import { expectDelivery } from '../support/lab/traffic.js';
import { expectNoLoss, killAndStart } from '../support/lab/restart.js';

const KEY = 'correct-horse';
const FRR_LEVELS = { 1: 'level-1', 2: 'level-2-only', '1-2': 'level-1-2' };
/** FRR waits up to 30 s for some timers, however it is configured. */
const SLOWLY = { timeout: 100_000, interval: 100 };

function isisdConfig({ level, lan, key, multiTopology }) {
  const port = (name, priority) => `
interface ${name}
 ipv6 router isis lab
 isis hello-interval 1
 isis csnp-interval 2
 isis psnp-interval 1
 ${lan ? `isis priority ${priority}` : 'isis network point-to-point'}
 ${key ? `isis password md5 ${key}` : '!'}`;
  const password = (scope) => (key ? `${scope}-password md5 ${key} authenticate snp validate` : '!');
  return `
router isis lab
 is-type ${FRR_LEVELS[level]}
 lsp-gen-interval 1
 spf-interval 1
 ${multiTopology ? 'topology ipv6-unicast' : '!'}
 ${password('area')}
 ${password('domain')}
 net 49.0001.0000.0000.0002.00
interface lo
 ipv6 router isis lab
 isis passive
${port('left', 1)}
${port('right', 127)}`;
}

async function startNetwork(options) {
  const { level, lan = false, mtu, key, multiTopology = false } = options;
  const lab = await startLab(`
mtu: ${mtu}
config:
  isis:
    level: ${level}
    multi-topology: ${multiTopology}
    authentication: [${key ? `{ algorithm: hmac-md5, key: ${key} }` : ''}]
routers: { a: , frr: { bier: false, daemon: false }, b: }
hosts: [source, viewer]
links:
  - { nodes: [a, frr], name: left, lan: ${lan}, capture: true }
  - { nodes: [frr, b], name: right, lan: ${lan}, capture: true }
  - [a, source]
  - [b, viewer]
flows: { sender: source, group: 232.1.1.1, receivers: [viewer] }
`);
  const captures = [await lab.capture('a', 'left'), await lab.capture('b', 'right')];
  return { lab, captures, frr: await Frr.start(lab, 'frr', { isisd: isisdConfig(options) }) };
}

/** Each as `level name sequence checksum`. */
async function databases(lab, frr) {
  const name = ({ hostname, id }) => `${hostname}${id.slice(14)}`;
  const ours = async (router) =>
    (await lab.show(router, 'isis database'))
      .filter(({ lifetime }) => lifetime > 0)
      .map((lsp) => `${lsp.level} ${name(lsp)} ${lsp.sequence} ${lsp.checksum}`);
  const levels = (await frr.run('show isis database')).split('IS-IS Level-').slice(1);
  const theirs = levels.flatMap((text) =>
    Array.from(
      text.matchAll(/^(\S+-\w\w) [ *]+\d+ +(0x\w+) +(0x\w+) +\d/gm),
      ([, id, sequence, checksum]) => {
        return `${text[0]} ${id} ${Number(sequence)} ${Number(checksum)}`;
      },
    ),
  );
  return { a: await ours('a'), b: await ours('b'), frr: theirs };
}

async function expectConverged(lab, frr, { level, lan, mtu }) {
  const levels = String(level).split('-');
  const ids = ['a.00-00', ...(lan ? ['a.01-00'] : []), 'frr.00-00', ...(lan ? ['frr.*'] : []), 'b.00-00'];
  const expected = levels.flatMap((each) => ids.map((id) => expect.stringMatching(`^${each} ${id} `)));
  const agreed = async () => {
    const all = await databases(lab, frr);
    return [all.a, all.b].every((ours) => String(ours) === String(all.frr)) ? all.frr : all;
  };
  await expect.poll(agreed, SLOWLY).toEqual(expected);
  const pingable = async (to) => (await lab.exec('a', 'ping', ['-c1', '-W1', '-I2001:db8::1', to])).code;
  for (const to of ['2001:db8::2', '2001:db8::3']) await expect.poll(() => pingable(to), SLOWLY).toBe(0);
  await expect
    .poll(() => lab.show('a', 'routes'))
    .toMatchObject([{ bfrId: 3, name: 'b', metric: 20, neighbors: ['2001:db8:b::3'] }]);
  const ofB = (await lab.show('a', 'isis database')).filter(({ hostname }) => hostname === 'b');
  expect(ofB.flatMap(({ prefixes }) => prefixes).flatMap(({ bier }) => bier)[0].mtu).toBe(mtu);
}

describe.each([
  ['point-to-point at level 2, MTU 1500', { level: 2, mtu: 1500 }],
  [
    'point-to-point at level 1 with HMAC-MD5 and multi-topology, MTU 1520',
    { level: 1, mtu: 1520, key: KEY, multiTopology: true },
  ],
  [
    'LANs at both levels with HMAC-MD5 and each side as DIS, MTU 1800',
    { level: '1-2', lan: true, mtu: 1800, key: KEY },
  ],
])('%s', (_, options) => {
  test('multicast crosses FRR, also after each side has restarted', { timeout: 400_000 }, async () => {
    const { lab, frr, captures } = await startNetwork(options);
    const sender = await lab.sender('source', '232.1.1.1');
    const viewer = await lab.receiver('viewer', '232.1.1.1');
    const expectWorking = async () => {
      await expectConverged(lab, frr, options);
      await expectDelivery(sender, [viewer], { size: Math.min(options.mtu - 88, 1500) - 28 });
    };
    await expectWorking();
    for (const [router, dis] of [
      ['a', false],
      ['b', true],
    ]) {
      const rows = await lab.show(router, 'isis neighbors');
      expect(rows.map((row) => [row.hostname, row.state, row.dis, row.reason])).toEqual(
        Array(options.lan ? 2 : 1).fill(['frr', 'up', options.lan && dis, undefined]),
      );
    }

    // FRR knows no restart signalling.
    await expectNoLoss([[sender, viewer]], {
      'kill -9 of a': () => killAndStart(lab, 'a'),
      'kill -9 of b': () => killAndStart(lab, 'b'),
    });
    await lab.restart('b');
    await expectWorking();
    await frr.stop('isisd');
    await expect.poll(() => lab.show('a', 'routes')).toEqual([]);
    await frr.start('isisd');
    await expectWorking();

    for (const capture of captures) capture.close();
    const frames = isisFrames(
      captures.flatMap((each) => each.frames.filter(({ from }) => from !== 'frr').map(({ bytes }) => bytes)),
    );
    expect(Math.max(...frames.map(({ length }) => length))).toBe(options.mtu + 14);
    expect(tsharkComplaints(frames)).toEqual([]);
    for (const router of ['a', 'b']) {
      const clean = {
        'isis-malformed': 0,
        'isis-malformed-tlv': 0,
        'isis-bad-checksum': 0,
        'protocol-exception': 0,
      };
      expect(await lab.show(router, 'counters')).toMatchObject(clean);
    }
  });
});

test('FRR floods fragments and signed purges, and with another key neither side accepts the other', async () => {
  const { lab, frr } = await startNetwork({ level: 2, mtu: 1500, key: KEY });
  const upInFrr = async () => (await frr.run('show isis neighbor')).match(/(left|right)(?= +2 +Up)/g);
  await expect.poll(upInFrr, SLOWLY).toEqual(['left', 'right']);

  const fragmentAtB = async () =>
    (await lab.show('b', 'isis database')).find(({ id }) => id === '0000.0000.0001.00-01');
  await lab.run('a', 'sh', ['-c', 'seq -f "address add 2001:db8:99::%g dev lo" 80 | ip -batch -']);
  await lab.reload('a', ({ isis }) => isis.interfaces.push({ name: 'lo', passive: true }));
  await expect.poll(fragmentAtB, SLOWLY).toBeDefined();
  await lab.reload('a', ({ isis }) => isis.interfaces.pop());
  await expect.poll(fragmentAtB, SLOWLY).toMatchObject({ lifetime: 0, purgedBy: '0000.0000.0001' });

  await lab.reload('a', ({ isis }) => {
    isis.interfaces[0].authentication = { algorithm: 'hmac-md5', key: 'another' };
  });
  await expect.poll(upInFrr, SLOWLY).toEqual(['right']);
  await expect
    .poll(() => lab.show('a', 'isis neighbors'))
    .toMatchObject([{ state: 'down', reason: 'authentication mismatch: its hellos have another key' }]);
});
