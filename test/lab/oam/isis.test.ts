// Ping and trace over BIERv6, with IS-IS: the labs of docs/guides/troubleshooting.md.
import { setMaxListeners } from 'node:events';
import { expect, it, onTestFinished } from 'vitest';
import { formatTrace } from '../../../src/cli/oam-text.js';
import { stream } from '../../../src/control/client.js';
import { ip } from '../../support/lab/daemon.js';
import { decodeFile, temporaryFile, tsharkFields } from '../../support/decode.js';
import { exampleLab, sharedLab } from '../../support/lab/lab.js';
import { HASTY, outcomes, PATIENT, ping, pingEvents, trace } from '../../support/lab/oam.js';

const lab = sharedLab(exampleLab('faults').replace('[head, core]', '{ nodes: [head, core], capture: true }'));
const ALL = '3,5,300';
const withoutTimes = (text) => text.replace(/\d+\.\d\d( ms)?/g, 'T');
const drawn = async (targets, args) => withoutTimes(formatTrace(await trace(lab, 'head', targets, args)));

async function reloadForThisTest(router, edit, undo) {
  await lab.reload(router, edit);
  onTestFinished(() => lab.reload(router, undo));
}

function silence(router) {
  return reloadForThisTest(
    router,
    (config) => (config.oam = { respond: false }),
    (config) => delete config.oam,
  );
}

it('pings across sets, with the return code of each BFER', async () => {
  const { code, stdout } = await lab.bierctl('head', 'ping', `1,${ALL}`, '-c', '2', '-i', '10ms', '-W', '20');
  const lines = withoutTimes(stdout).split('\n');
  expect(lines.filter((line) => line.startsWith('#2')).sort()).toEqual([
    '#2  BFR-id 1  head (2001:db8::1)  T  code 4, one of the BFERs',
    '#2  BFR-id 3  east (2001:db8::3)  T  code 3, the only BFER',
    '#2  BFR-id 300  far (2001:db8::4)  T  code 3, the only BFER',
    '#2  BFR-id 5  west (2001:db8::5)  T  code 3, the only BFER  PHP leaf',
  ]);
  expect(lines.at(-2)).toMatch(/^ +300 +far +2 +2 +0% +T\/T\/T/);
  expect(code).toBe(0);
});

it('draws one tree for several sets', async () => {
  const { code, stdout } = await lab.bierctl('head', 'trace', ALL, '--timeout', '20s');
  expect(withoutTimes(stdout).split('\n').slice(1)).toEqual([
    'head (2001:db8::1)',
    '└─ core (2001:db8::2)  T  MTU 2000',
    '   ├─ east (2001:db8::3)  BFR-id 3  T  MTU 2000',
    '   │  └─ far (2001:db8::4)  BFR-id 300  T  MTU 2000',
    '   └─ west (2001:db8::5)  BFR-id 5  PHP leaf  T  MTU 2000',
    '3 of 3 answered.',
    '',
  ]);
  expect(code).toBe(0);
});

it('sends what Wireshark and decode read', async () => {
  const capture = await lab.capture('head', 'core');
  await ping(lab, 'head', '300', { ...PATIENT, size: 400 });
  await trace(lab, 'head', '3');
  const echoes = async () => (await decodeFile(capture.pcap())).filter(({ echo }) => echo);
  const codes = async () => (await echoes()).flatMap(({ echo }) => echo.returnCode || []);
  await expect.poll(codes).toEqual([3, 5, 3]);
  const fields = ['handle', 'return_code', 'responder', 'bfr_id', 'malformed'].map(
    (name) => `bier_echo.${name}`,
  );
  const rows = await tsharkFields(
    temporaryFile(capture.pcap()),
    [...fields, '_ws.lua.error'],
    '-Y',
    'bier_echo || _ws.lua.error',
  );
  const values = (numbers) => (numbers.length > 0 ? numbers.map(String) : undefined);
  expect(rows).toEqual(
    (await echoes()).map(({ echo: { handle, returnCode, tlvs } }) => ({
      'bier_echo.handle': values([handle]),
      'bier_echo.return_code': values([returnCode]),
      'bier_echo.responder': values(tlvs.flatMap(({ bfrId }) => bfrId ?? [])),
      'bier_echo.bfr_id': values(tlvs.flatMap((tlv) => (tlv.egress ?? tlv).bfrIds ?? [])),
    })),
  );
  expect((await echoes()).filter(({ error }) => error)).toEqual([]);
});

it('works from a router without a BFR-id, and from a PHP leaf', async () => {
  expect(outcomes(await ping(lab, 'core', '1,300'))).toEqual({ 1: 'reached', 300: 'reached' });
  expect(outcomes(await trace(lab, 'west', '1,5'))).toEqual({ 1: 'reached', 5: 'reached' });
});

it('exits with 1 and says so in JSON if a target does not exist', async () => {
  const { code, stdout } = await lab.bierctl('head', 'ping', '9,60000', '-c', '1', '-W', '0.05', '--json');
  const lost = { status: 'lost', sent: 1, received: 0, lossPercent: 100 };
  expect(JSON.parse(stdout).targets).toMatchObject([lost, lost]);
  expect(code).toBe(1);
});

it('refuses wrong arguments', async () => {
  await expect(ping(lab, 'head', '0')).rejects.toThrow('give BFR-ids from 1 to 65535');
  await expect(ping(lab, 'head', '3', { subDomain: 7 })).rejects.toThrow(
    'not in sub-domain 7; give one of: 1',
  );
  await expect(trace(lab, 'head', '3', { bsl: 64 })).rejects.toThrow('no BSL 64 here; give one of: 256');
  const { code, stderr } = await lab.bierctl('head', 'trace', '3', '--max-ttl', '0');
  expect([code, stderr]).toEqual([1, '--max-ttl: give a whole number from 1 to 255\n']);
});

it('sums up when it is interrupted, and limits the runs at once', async () => {
  const finish = new AbortController();
  setMaxListeners(16, finish.signal);
  const args = { targets: '3', count: 1000, intervalMs: 600_000, ...PATIENT };
  const runs = Array.from({ length: 16 }, () =>
    stream(lab.paths('head').stateDir, 'ping', args, finish.signal),
  );
  for (const run of runs) expect([await run.next(), await run.next()][1].value).toMatchObject({ bfrId: 3 });
  await expect(ping(lab, 'head', '3')).rejects.toThrow('16 pings and traces are running');
  finish.abort();
  for (const run of runs) {
    expect((await run.next()).value.result.targets).toMatchObject([{ sent: 1, received: 1 }]);
    await run.next();
  }
});

it('stops at the maximum TTL', async () => {
  const result = await trace(lab, 'head', '3,300', { ...PATIENT, maxTtl: 2 });
  expect(outcomes(result)).toEqual({ 3: 'reached', 300: 'max-ttl at east' });
  const expired = () => pingEvents(lab, 'head', '3', { maxTtl: 1, ...HASTY });
  await expect
    .poll(async () => (await expired()).slice(1, -1))
    .toMatchObject([
      { type: 'reply', name: 'core', returnCode: 5 },
      { type: 'timeout', bfrIds: [3] },
    ]);
});

it('sees past a router that does not answer, and does not call a silent PHP leaf lost', async () => {
  await silence('east');
  await silence('west');
  await expect
    .poll(async () => (await drawn(ALL, HASTY)).split('\n').slice(2, -1))
    .toEqual([
      '└─ core (2001:db8::2)  T  MTU 2000',
      '   ├─ east (2001:db8::3)  forwards, but does not answer  MTU 2000',
      '   │  └─ far (2001:db8::4)  BFR-id 300  T',
      '   ├─ LOST BFR-id 3: core forwards to east, which does not answer',
      '   └─ PHP leaf BFR-id 5: core pops the header for west, which need not answer',
    ]);
  expect(outcomes(await ping(lab, 'head', '3,5', HASTY))).toEqual({ 3: 'lost', 5: 'php' });
});

it('names the router that lacks a BIFT entry', async () => {
  const route = (neighbors) => (config) => (config.bier['sub-domains'][0]['static-neighbors'] = neighbors);
  await reloadForThisTest('head', route([{ address: '2001:db8:b::2', 'bfr-ids': [9] }]), route(undefined));
  expect(await drawn('3,9', PATIENT)).toContain('   └─ LOST BFR-id 9: core has no BIFT entry');
  expect((await trace(lab, 'head', '9')).tree.next).toMatchObject([{ name: 'core', returnCode: 8 }]);
});

it('names the router whose MTU is too small', async () => {
  await ip(lab, 'east', 'link set to-far mtu 1500');
  await ip(lab, 'far', 'link set to-east mtu 1500');
  await expect
    .poll(() => drawn(ALL, { ...HASTY, size: 1413 }))
    .toContain('LOST BFR-id 300: east has MTU 1500 towards far, and needs 1501\n');
  await expect.poll(() => drawn(ALL, { ...HASTY, size: 1412 })).toContain('3 of 3 answered');
});

it('names the router whose link is cut, after IS-IS has withdrawn the BFR-ids', async () => {
  await lab.link('core', 'east', 'down');
  await expect
    .poll(() => drawn(ALL, HASTY))
    .toContain('LOST BFR-ids 3,300: withdrawn from the BIFT, since core has lost its link to east');
  expect(outcomes(await trace(lab, 'head', ALL))).toEqual({
    3: 'no-entry at core',
    5: 'reached',
    300: 'no-entry at core',
  });
});
