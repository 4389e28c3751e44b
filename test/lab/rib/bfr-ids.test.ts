// A router that is given a BFR-id in use takes nothing from its holder.
import { describe, expect, test } from 'vitest';
import { over, spread } from '../../support/lab/encapsulations.js';
import { sharedLab, startLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { expectNoLoss, restart, status } from '../../support/lab/restart.js';

const GROUP = '232.1.1.1';
const HELD = 7;

const setBfrId = (bfrId) => (config) => void (config.bier['sub-domains'][0]['bfr-id'] = bfrId);
const expectState = (lab, router, expected) =>
  expect.poll(async () => (await status(lab, router)).bfrIds).toMatchObject([expected]);

async function stream(lab, from, to) {
  const sender = await lab.sender(from, GROUP);
  return [sender, await lab.receiver(to, GROUP, { source: sender.source })];
}

// The newcomer is a short cut to the holder. It has the lower system id and prefix over IPv6, and else the higher.
describe.each(spread('bierv6', 'mpls'))('over $encapsulation', (row) => {
  const client = (number) =>
    `bgp: { as: 65000, router-id: 192.0.2.${number}, neighbors: [{ address: 2001:db8::1, as: 65000 }] }`;
  const rivals = [
    `holder: { bfr-id: ${HELD}, config: { ${client(2)} } }`,
    `newcomer: { bfr-id: 9, daemon: false, config: { ${client(3)} } }`,
  ];
  const lab = sharedLab(
    over(
      row,
      `
config:
  instances:
    - { name: public, bmld: {} }
    - { name: red, mvpn: { rd: 65000:1, route-targets: [65000:1] } }
routers:
  a:
    config:
      bgp:
        as: 65000
        router-id: 192.0.2.1
        neighbors:
          - { address: 2001:db8::2, as: 65000, route-reflector-client: true }
          - { address: 2001:db8::3, as: 65000, route-reflector-client: true }
  ${(row.isRfc8296 ? rivals : rivals.toReversed()).join('\n  ')}
hosts: [source, tv, new-tv, red-source, red-tv, new-red-tv]
links:
  - { nodes: [a, holder], metric: 30 }
  - [a, newcomer]
  - [newcomer, holder]
  - [a, source]
  - [holder, tv]
  - [newcomer, new-tv]
  - { nodes: [a, red-source], instance: red }
  - { nodes: [holder, red-tv], instance: red }
  - { nodes: [newcomer, new-red-tv], instance: red }
`,
    ),
  );
  const withheld = { bfrId: HELD, state: 'withheld', holder: { name: 'holder', protocol: 'isis' } };
  const passed = async () =>
    (await lab.show('newcomer', 'bift')).find(({ bfrIds }) => bfrIds.includes(HELD))?.packets;

  test('the holder loses nothing, whether the newcomer starts, reloads or restarts', async () => {
    const streams = [await stream(lab, 'source', 'tv'), await stream(lab, 'red-source', 'red-tv')];
    const strays = await Promise.all(['new-tv', 'new-red-tv'].map((host) => lab.receiver(host, '239.9.9.9')));
    lab.editConfig('newcomer', setBfrId(HELD));
    await expectNoLoss(streams, {
      start: async () => {
        await lab.start('newcomer');
        await expectState(lab, 'newcomer', withheld);
        await expect.poll(passed).toBeGreaterThan(0);
      },
      'a free BFR-id': async () => {
        await lab.reload('newcomer', setBfrId(9));
        await expectState(lab, 'newcomer', { bfrId: 9, state: 'in-effect' });
      },
      "the holder's BFR-id by reload": () => lab.reload('newcomer', setBfrId(HELD)),
      'a restart of the newcomer': () => restart(lab, 'newcomer'),
      'a restart of the holder': () => restart(lab, 'holder'),
    });
    await expectState(lab, 'newcomer', withheld);
    expect(strays.flatMap(({ datagrams }) => datagrams)).toEqual([]);
  });

  test('status, doctor and the log name the holder', async () => {
    const holder = `holder (${lab.router('holder').prefix})`;
    const line = `BFR-id ${HELD} of sub-domain 1 is withheld, since ${holder} has it`;
    expect((await lab.bierctl('newcomer', 'status')).stdout).toContain(line);
    expect(await lab.show('newcomer', 'doctor')).toContainEqual(
      expect.objectContaining({ level: 'error', message: expect.stringContaining(line) }),
    );
    expect(lab.log('newcomer')).toContain(`"bfrId":${HELD},"holder":"${holder}"`);
  });

  test('the BFR-id comes into effect when the holder goes', async () => {
    await lab.stop('holder');
    await expectState(lab, 'newcomer', { bfrId: HELD, state: 'in-effect' });
    for (const hosts of [
      ['source', 'new-tv'],
      ['red-source', 'new-red-tv'],
    ]) {
      const [sender, receiver] = await stream(lab, ...hosts);
      await expectDelivery(sender, [receiver]);
    }
  });
});

test.each(['bierv6', 'g-bier'])(
  'over %s, a holder in another AS is known through BGP',
  async (encapsulation) => {
    const border = (number, ...neighbors) => {
      const list = neighbors.map(([address, as]) => `{ address: ${address}, as: ${as}, bier-domain: true }`);
      return `bgp: { as: ${number}, router-id: 192.0.2.${number}, bier: {}, neighbors: [${list.join(', ')}] }`;
    };
    const lab = await startLab(`
encapsulation: ${encapsulation}
underlay: none
config: { instances: [{ name: public, bmld: {} }] }
routers:
  a: { config: { ${border(1, ['2001:db8:f:1::2', 2], ['2001:db8:f:2::2', 3])} } }
  newcomer: { daemon: false, config: { ${border(2, ['2001:db8:f:1::1', 1])} } }
  holder: { bfr-id: ${HELD}, config: { ${border(3, ['2001:db8:f:2::1', 1])} } }
hosts: [source, tv, new-tv]
links: [[a, newcomer], [a, holder], [a, source], [holder, tv], [newcomer, new-tv]]
`);
    lab.editConfig('newcomer', setBfrId(HELD));
    await expectNoLoss([await stream(lab, 'source', 'tv')], {
      start: async () => {
        await lab.start('newcomer');
        const holder = { prefix: '2001:db8::3', protocol: 'bgp' };
        await expectState(lab, 'newcomer', { state: 'withheld', holder });
      },
    });
  },
);

test("another AS's range withholds a BFR-id only if a router there has it", async () => {
  const all = '[{ prefixes: [2001:db8::/112] }]';
  const border = (as, address, bier) => `{ config: { bgp: {
      as: ${as}, router-id: 192.0.2.${as}, bier: ${bier}, redistribute: { from-isis: ${all}, to-isis: ${all} },
      neighbors: [{ address: ${address}, as: ${3 - as}, bier-domain: true }] } } }`;
  const lab = await startLab(`
encapsulation: g-bier
routers:
  a: ${border(1, '2001:db8:f:1::2', '{}')}
  b: ${border(2, '2001:db8:f:1::1', '{ ranges: [{ sub-domain: 1, bfr-ids: [2-20] }] }')}
  newcomer: { daemon: false }
  holder: { bfr-id: ${HELD} }
hosts: [source, tv]
links: [{ nodes: [a, b], underlay: false }, [a, newcomer], [b, holder], [a, source], [holder, tv]]
flows: { sender: source, group: ${GROUP}, receivers: [tv] }
`);
  lab.editConfig('newcomer', setBfrId(HELD));
  await expectNoLoss([await stream(lab, 'source', 'tv')], {
    start: async () => {
      await lab.start('newcomer');
      await expectState(lab, 'newcomer', { state: 'withheld', holder: { name: 'a', isBorder: true } });
    },
  });
  await lab.reload('newcomer', setBfrId(9));
  await expect
    .poll(() => lab.show('a', 'routes'))
    .toContainEqual(expect.objectContaining({ bfrId: 9, protocol: 'isis' }));
});
