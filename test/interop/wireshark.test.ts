// The Lua dissector, in tshark.
import { expect, test } from 'vitest';
import {
  bierFrame,
  ECHO_FRAMES,
  echoMessage,
  ethernet,
  temporaryFile,
  tsharkFields,
  udp,
} from '../support/decode.js';
import { pcapOf } from '../support/lab/lab.js';

const FAULTS = ['_ws.lua.error', 'bier.malformed', 'bier_echo.malformed'];
const dissect = (frames, fields, ...args) =>
  tsharkFields(temporaryFile(pcapOf(frames)), [...FAULTS, ...fields], ...args);
const strings = (...values) => values.map(String);

test('BIER in each encapsulation shows its header, BFR-ids and payload', async () => {
  const cases = [
    ['bierv6', 64],
    ['bierv6', 1024],
    ['g-bier', 256],
    ['ethernet', 4096],
    ['mpls', 256],
  ];
  const idsOf = (bsl) => [bsl + 1, bsl + 8, bsl + 9, 2 * bsl];
  const frames = cases.map(([encapsulation, bsl]) => bierFrame(encapsulation, idsOf(bsl), { bsl }));
  const fields = ['encapsulation', 'bsl', 'set', 'bfr_id', 'bit', 'bfir_id', 'ttl', 'entropy'].map(
    (name) => `bier.${name}`,
  );
  const rows = await dissect(
    [...frames, bierFrame('mpls', [300], { biftId: 17 })],
    [...fields, 'ip.dst'],
    '-o',
    'bier.first_labels:1000',
  );
  expect(rows.pop()).toMatchObject({ 'bier.bit': ['44'] });
  expect(rows).toEqual(
    cases.map(([encapsulation, bsl]) => ({
      'bier.encapsulation': [encapsulation],
      'bier.bsl': strings(bsl),
      'bier.set': ['1'],
      'bier.bfr_id': strings(...idsOf(bsl)),
      'bier.bfir_id': encapsulation === 'g-bier' ? undefined : ['7'],
      'bier.ttl': ['63'],
      'bier.entropy': strings(0x12345),
      'ip.dst': ['232.1.1.1'],
    })),
  );
});

test('echo shows its header and TLVs in all three forms', async () => {
  const names = [
    'revision',
    'type',
    'return_code',
    'handle',
    'sequence',
    'sent',
    'bfr_id',
    'responder',
    'mtu',
    'ipv4',
    'ipv6',
    'ifindex',
  ];
  const rows = await dissect(
    ECHO_FRAMES,
    names.map((name) => `bier_echo.${name}`),
  );
  const row = (fields) =>
    Object.fromEntries(
      Object.entries(fields).map(([name, value]) => [`bier_echo.${name}`, strings(...[value].flat())]),
    );
  const request = {
    type: 1,
    return_code: 0,
    handle: 77,
    sequence: 5,
    sent: 'Aug  2, 2023 21:20:00.500000000 UTC',
    bfr_id: [65, 70, 70],
  };
  const reply = {
    type: 2,
    return_code: 4,
    responder: 65,
    mtu: 1500,
    ipv4: '192.0.2.1',
    ipv6: '2001:db8::3',
    ifindex: 9,
  };
  expect(rows).toEqual([
    row({ ...request, revision: 7 }),
    row({ ...request, revision: 28 }),
    row({ ...request, ...reply, revision: 7 }),
  ]);
});

test('the option type and the port are preferences, and filters work in two passes', async () => {
  const payload = udp('192.0.2.1', '192.0.2.2', 49_200, echoMessage('request'));
  const frames = [ECHO_FRAMES[0], bierFrame('bierv6', [3], { optionType: 0x7e, payload })];
  const preferences = ['-o', 'bier.option_type:126', '-o', 'bier_echo.port:49200'];
  const rows = await dissect(
    frames,
    ['frame.number', 'bier_echo.handle'],
    ...preferences,
    '-2',
    '-Y',
    'bier.bfr_id == 3 || bier_echo',
  );
  expect(rows).toEqual([{ 'frame.number': ['2'], 'bier_echo.handle': ['77'] }]);
});

test('a damaged frame is marked, and never makes the script fail', async () => {
  const reply = echoMessage('reply');
  const marked = [
    bierFrame('ethernet', [1]).subarray(0, 30),
    ethernet(0x0800, udp('192.0.2.1', '192.0.2.2', 49_100, reply.subarray(0, -1))),
  ];
  const damaged = [...ECHO_FRAMES, bierFrame('ethernet', [1], { bsl: 64 })].flatMap((frame) =>
    [...frame.keys()].flatMap((at) => [
      frame.subarray(0, at),
      ...[0, 0xff].map((byte) => Buffer.from(frame).fill(byte, at, at + 1)),
    ]),
  );
  const rows = await dissect([...marked, ...damaged], ['_ws.expert.message']);
  expect(rows.slice(0, 2).map((row) => FAULTS.filter((fault) => fault in row))).toEqual([
    ['bier.malformed'],
    ['bier_echo.malformed'],
  ]);
  expect(rows.filter((row) => '_ws.lua.error' in row).map((row) => row['_ws.expert.message'].at(-1))).toEqual(
    [],
  );
});
