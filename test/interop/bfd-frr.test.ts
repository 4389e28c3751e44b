// FRR's bfdd, for its isisd over IPv6 and for its pimd over IPv4.
import { expect, test } from 'vitest';
import { bfdFailures, expectSessions, PATIENT_BFD } from '../support/bfd.js';
import { Frr } from '../support/lab/frr.js';
import { tshark, withPcap } from '../support/isis-tshark.js';
import { startLab } from '../support/lab/lab.js';

const NETWORK = `
routers:
  a:
    config:
      isis: { bfd: ${PATIENT_BFD} }
      instances: [{ name: public, pim: { bfd: ${PATIENT_BFD}, hello-interval: 1s } }]
  frr: { bier: false, daemon: false }
links:
  - { nodes: [a, frr], name: core, capture: true }
  - { nodes: [a, frr], name: access, instance: public, capture: true }
`;

const CONFIGS = {
  bfdd: `
bfd
 profile patient
  transmit-interval 100
  receive-interval 120
  detect-multiplier 15`,
  isisd: `
router isis lab
 is-type level-2-only
 net 49.0001.0000.0000.0002.00
interface core
 ipv6 router isis lab
 isis network point-to-point
 isis hello-interval 1
 isis hello-multiplier 100
 isis bfd
 isis bfd profile patient`,
  pimd: `
interface access
 ip pim
 ip pim hello 1 100
 ip pim bfd
 ip pim bfd profile patient`,
};

test("sessions with FRR's bfdd come up, fail, outlast a restart, and are switched off without harm", async () => {
  const lab = await startLab(NETWORK);
  const captures = [await lab.capture('a', 'core'), await lab.capture('a', 'access')];
  const frr = await Frr.start(lab, 'frr', CONFIGS);
  const theirSessions = async () =>
    (await frr.json('show bfd peers')).map((peer) => `${peer.status} ${peer['remote-transmit-interval']}`);
  const ourNeighbors = async () => [
    ...(await lab.show('a', 'isis neighbors')).filter(({ state }) => state === 'up'),
    ...(await lab.show('a', 'pim neighbors')),
  ];
  const expectUp = async () => {
    await expectSessions(lab, 'a', 2);
    await expect.poll(theirSessions).toEqual(['up 100', 'up 100']);
    await expect.poll(ourNeighbors).toHaveLength(2);
  };
  await expectUp();
  expect((await lab.show('a', 'bfd')).map(({ transmitMs }) => transmitMs)).toEqual([120, 120]);

  // FRR's hold times are 100 s, so only BFD can end these.
  for (const link of ['core', 'access']) await lab.condition('a', link, 'silent');
  await expect.poll(ourNeighbors).toEqual([]);
  expect(await bfdFailures(lab, 'a')).toBe(2);
  await expect.poll(() => frr.run('show isis neighbor')).not.toContain('Up');
  for (const link of ['core', 'access']) await lab.condition('a', link, 'working');
  await expectUp();

  // On the new Generation ID pimd makes its session anew, so only the one for IS-IS can last.
  const core = async () =>
    (await frr.json('show bfd peers counters')).find((peer) => peer.interface === 'core');
  const before = await core();
  expect((await lab.bierctl('a', 'restart')).code).toBe(0);
  await expectUp();
  expect(await core()).toMatchObject({
    'session-up': before['session-up'],
    'session-down': before['session-down'],
  });

  await frr.configure('bfd', 'profile patient', 'shutdown');
  await expect
    .poll(async () => (await lab.show('a', 'bfd')).map(({ state }) => state))
    .toEqual(['down', 'down']);
  expect([await bfdFailures(lab, 'a'), (await ourNeighbors()).length]).toEqual([0, 2]);

  const frames = captures.flatMap((capture) => capture.frames).filter(({ from }) => from === 'a');
  const faults = 'bfd && (_ws.malformed || udp.srcport < 49152 || ip.ttl < 255 || ipv6.hlim < 255)';
  withPcap(
    frames.map(({ bytes }) => bytes),
    (file) => {
      expect(tshark(file, '-Y', `!icmp && !icmpv6 && ${faults}`)).toBe('');
      expect(tshark(file, '-Y', 'bfd.sta == 3')).toMatch(/ 10\.0\.2\.1 [^]* fe80:| fe80:[^]* 10\.0\.2\.1 /);
    },
  );
});
