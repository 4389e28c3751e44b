import fc from 'fast-check';
import { expect, test } from 'vitest';
import { seal } from '../../../src/underlay/isis/packet/authentication.js';
import { writeChecksum } from '../../../src/underlay/isis/packet/checksum.js';
import { decodeFrame } from '../../../src/underlay/isis/packet/frame.js';
import { decodePdu } from '../../../src/underlay/isis/packet/pdu.js';
import { times } from '../../support/config.js';
import { chain, pduOf, systemId } from '../../support/sim/isis.js';

const lspOf = (router, number) => router.isis.database().find(({ id }) => id === `${systemId(number)}.00-00`);
const foreignLsp = (number, fields = {}) => {
  const id = `${systemId(number)}.00-00`;
  return {
    kind: 'lsp',
    level: 2,
    id,
    sequence: 1,
    lifetime: 1200,
    checksum: 0,
    flags: 3,
    tlvs: [],
    ...fields,
  };
};
const external = (count) => ({
  prefixes: times(count, (index) => ({
    prefix: { address: `2001:db8:e:${index + 1}::`, length: 64 },
    metric: 1,
  })),
  ranges: new Map(),
});

test('a router that restarts passes the sequence numbers of its last run, and purges what it left', () => {
  const { network, routers } = chain([{}, {}, {}]);
  network.start();
  for (const count of [500, 400, 600]) {
    routers[0].isis.setExternal(external(count));
    network.advance(1000);
  }
  const before = lspOf(routers[2], 1).sequence;
  routers[0].crash();
  routers[0].options.subDomain = { 'bfr-id': 77 };
  routers[0].start();
  network.advance(2000);
  expect(lspOf(routers[2], 1).sequence).toBeGreaterThan(before);
  expect(routers[2].lsps()).toHaveLength(3);
  expect(routers[2].bierRoutes()).toEqual({ 2: [2], 77: [2] });
});

test('LSPs are refreshed, and those of a dead router age out and are forgotten', () => {
  const { network, routers } = chain([{}, {}, {}]);
  network.start(3_600_000);
  expect(routers[2].bierRoutes()).toEqual({ 1: [2], 2: [2] });
  routers[0].crash();
  const { lifetime } = lspOf(routers[2], 1);
  network.advance(1000 * lifetime + 3000);
  expect(lspOf(routers[2], 1)).toMatchObject({ lifetime: 0, prefixes: [] });
  network.advance(65_000);
  expect(lspOf(routers[2], 1)).toBeUndefined();
});

test.each(['point-to-point', 'broadcast'])('5,000 prefixes cross lossy %s links in fragments', (kind) => {
  const { network, routers } = chain([{}, {}, {}], { network: kind, loss: 0.2, sent: undefined });
  network.interfaceDefaults = { 'hello-multiplier': 20 };
  network.start(0);
  routers[0].isis.setExternal(external(5000));
  network.advance(300_000);
  expect(routers[2].lsps().length).toBeGreaterThan(45);
  expect(routers[2].lsps()).toEqual(routers[0].lsps());
  expect(routers[2].routing.routes.size).toBe(5004);

  routers[0].isis.setExternal(external(0));
  network.advance(300_000);
  expect(routers[2].routing.routes.size).toBe(4);
});

test('a lost LSP is sent again until it is acknowledged, and no longer', () => {
  const { network, routers, links } = chain([{}, {}]);
  network.start(10_000);
  links[0].loss = 1;
  routers[0].reconfigure({ subDomain: { 'bfr-id': 9 } });
  network.advance(100);
  links[0].loss = 0;
  network.advance(60_000);
  expect(routers[1].bierRoutes()).toEqual({ 9: [1] });
  expect(routers[0].isis.counters['isis-lsp-retransmitted']).toBe(1);
});

test('unknown and malformed TLVs are flooded unchanged', () => {
  const { network, routers, links } = chain([{}, {}, {}]);
  network.start();
  const tlvs = [
    { type: 250, value: Buffer.from('vendor') },
    { type: 236, value: Buffer.of(0, 0, 0, 1, 0, 200) },
  ];
  const bytes = seal(foreignLsp(9, { tlvs }), []);
  links[0].ports[0].sendPdu(bytes);
  network.advance(100);
  const copy = links[1].sent.findLast(({ frame }) => pduOf(frame).id?.startsWith(systemId(9))).frame;
  // All that follows the lifetime.
  expect(decodeFrame(copy).pdu.subarray(12)).toEqual(bytes.subarray(12));
  expect(lspOf(routers[2], 9).unknownTlvs).toEqual([250]);
  expect(routers[2].isis.counters['isis-malformed-tlv']).toBe(1);
});

test("a purge of a live router's LSP is answered with a newer one", () => {
  const { network, routers, links } = chain([{}, {}, {}]);
  network.start();
  const { sequence } = lspOf(routers[0], 3);
  links[0].ports[0].sendPdu(seal(foreignLsp(3, { sequence, lifetime: 0 }), []));
  network.advance(2000);
  expect(lspOf(routers[0], 3).sequence).toBe(sequence + 1);
  expect(routers[0].bierRoutes()).toEqual({ 2: [2], 3: [2] });
});

test('at the last sequence number a router waits for its LSP to age out, and starts again', () => {
  const { network, routers, links } = chain([{}, {}]);
  network.start();
  links[0].ports[0].sendPdu(seal(foreignLsp(2, { sequence: 0xffffffff }), []));
  network.advance(2000);
  expect(routers[0].bierRoutes()).toEqual({});
  network.advance(1_300_000);
  expect([lspOf(routers[0], 2).sequence, routers[0].bierRoutes()]).toEqual([1, { 2: [2] }]);
});

const signed = (isis) => ({
  isis: { authentication: { algorithm: 'hmac-sha-256', key: 'secret' }, ...isis },
});

test.each([
  [{}, ['10', '13 01000000000001', '137 7231'], systemId(1)],
  [{ 'purge-originator': false }, ['10'], undefined],
])('with %j a purge holds %j', (isis, expected, purgedBy) => {
  const { network, routers, links } = chain([signed(isis), signed(), signed()]);
  network.start();
  for (const count of [150, 0]) {
    routers[0].isis.setExternal(external(count));
    network.advance(1000);
  }
  const { tlvs } = links[1].sent.map(({ frame }) => pduOf(frame)).find(({ lifetime }) => lifetime === 0);
  expect(tlvs.map(({ type, value }) => (type === 10 ? '10' : `${type} ${value.toString('hex')}`))).toEqual(
    expected,
  );
  const purges = routers[2].isis.database().filter(({ lifetime }) => lifetime === 0);
  expect(purges.map((purge) => purge.purgedBy)).toEqual([purgedBy]);
});

test.each([
  [[13, 250], true],
  [[250], false],
  [[13, 22], false],
])('a signed purge with the TLVs %j is accepted: %s', (types, isAccepted) => {
  const { network, routers, links } = chain([signed(), signed()]);
  network.start();
  const tlvs = types.map((type) => ({ type, value: Buffer.of(1, 0, 0, 0, 0, 0, 9) }));
  for (const fields of [{}, { lifetime: 0, tlvs }]) {
    links[0].ports[0].sendPdu(seal(foreignLsp(9, fields), routers[0].settings.keys[2]));
    network.advance(5);
  }
  expect(lspOf(routers[1], 9).lifetime === 0).toBe(isAccepted);
});

test('a signed LSP cannot be turned into a purge', () => {
  const { network, routers, links } = chain([signed(), signed()]);
  network.start();
  const { frame } = links[0].sent.findLast(
    ({ from, frame }) => from === routers[0] && pduOf(frame).kind === 'lsp',
  );
  const forged = Buffer.from(decodeFrame(frame).pdu).fill(0, 10, 12);
  links[0].ports[0].sendPdu(forged);
  network.advance(5);
  expect(routers[1].isis.counters['isis-authentication-failed']).toBe(1);
  expect(routers[1].bierRoutes()).toEqual({ 1: [1] });
});

test('a full database refuses LSPs, sets the overload bit, and recovers', () => {
  const { network, routers, links } = chain([{}, { isis: { 'max-lsps': 5 } }, {}]);
  network.start();
  for (let number = 10; number < 20; number++)
    links[0].ports[0].sendPdu(seal(foreignLsp(number, { lifetime: 30 }), []));
  network.advance(2000);
  expect(routers[1].isis.summary().databases).toMatchObject([{ lsps: 5, full: true }]);
  expect(routers[1].isis.counters['isis-database-full']).toBe(8);
  expect(routers[0].bierRoutes()).toEqual({ 2: [2] });
  network.advance(120_000);
  expect(routers[0].bierRoutes()).toEqual({ 2: [2], 3: [2] });
});

test.each(['point-to-point', 'broadcast'])('refused LSPs come once there is room, on %s links', (kind) => {
  const { network, routers } = chain([{ isis: { 'max-lsps': 3 } }, {}, {}, {}, {}], { network: kind });
  network.start(30_000);
  expect(routers[0].lsps()).toHaveLength(3);
  routers[0].reconfigure({ isis: {} });
  network.advance(11_000);
  expect(routers[0].lsps()).toEqual(routers[1].lsps());
});

test.each([
  ['isis-malformed', 'cut short', (bytes) => bytes.subarray(0, 20)],
  ['isis-malformed', 'with a PDU length beyond the frame', (bytes) => bytes.fill(0xff, 8, 10)],
  ['isis-malformed', 'with a TLV that runs over the end', (bytes) => bytes.fill(200, 28, 29)],
  ['isis-malformed', 'of another version', (bytes) => bytes.fill(2, 5, 6)],
  ['isis-malformed', 'of an unknown type', (bytes) => bytes.fill(31, 4, 5)],
  ['isis-malformed', 'with longer system ids', (bytes) => bytes.fill(8, 3, 4)],
  ['isis-bad-checksum', 'with a changed byte', (bytes) => bytes.fill(1, 29, 30)],
])('%s counts an LSP %s', (counter, _, damage) => {
  const { network, routers, links } = chain([{}, {}]);
  network.start();
  links[0].ports[0].sendPdu(
    damage(seal(foreignLsp(9, { tlvs: [{ type: 137, value: Buffer.from('x') }] }), [])),
  );
  network.advance(100);
  expect([routers[1].isis.counters[counter], lspOf(routers[1], 9)]).toEqual([1, undefined]);
});

test.each(['point-to-point', 'broadcast'])(
  'damaged PDUs on a %s link throw nothing, and it recovers',
  (kind) => {
    const { network, routers, links } = chain([{}, {}, {}], {
      network: kind,
      ports: times(2, () => ({ 'hello-padding': false })),
    });
    network.start();
    const pdus = links[0].sent
      .filter(({ from }) => from === routers[0])
      .map(({ frame }) => decodeFrame(frame).pdu);
    const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 });
    const samples = fc.sample(fc.tuple(fc.constantFrom(...pdus), edits), { seed: 1, numRuns: 1500 });
    for (const [index, [pdu, changes]] of samples.entries()) {
      const bytes = Buffer.from(pdu);
      for (const [offset, value] of changes) bytes[offset % bytes.length] = value;
      // Else hardly any LSP would get as far as its TLVs.
      if (decodePdu(pdu).pdu.kind === 'lsp') {
        bytes.writeUInt32BE(100 * (index + 1), 20);
        writeChecksum(bytes);
      }
      links[0].ports[0].sendPdu(bytes);
      network.advance(100);
    }
    for (const { isis } of routers) expect([isis.neighbors(), isis.database()].flat()).not.toHaveLength(0);
    for (const counter of ['isis-malformed', 'isis-malformed-tlv', 'isis-bier-ignored']) {
      expect(routers[1].isis.counters[counter], counter).toBeGreaterThan(0);
    }
    network.advance(120_000);
    expect(routers.map((router) => Object.keys(router.bierRoutes()).join())).toEqual(['2,3', '1,3', '1,2']);
  },
);

test('SPF runs at once after a quiet time, and backs off while changes last', () => {
  const { network, routers } = chain([{}, {}]);
  network.start(10_000);
  const runs = () => routers[0].isis.counters['isis-spf-runs'];
  const runsDuring = (ms) => {
    const before = runs();
    for (let step = 0; step < ms / 10; step++) {
      routers[0].isis.setExternal(external(1 + (step % 2)));
      network.advance(10);
    }
    return runs() - before;
  };
  expect(runsDuring(10)).toBe(1);
  expect(runsDuring(1000)).toBeGreaterThan(15);
  expect(runsDuring(5000)).toBeLessThanOrEqual(11);
});

test('an LSP with the shortest lifetime lasts until its refresh, however far it has come', () => {
  const { network, routers } = chain(Array.from({ length: 18 }, () => ({ isis: { 'lsp-lifetime': '30s' } })));
  network.start(5000);
  const runs = () => routers.map(({ isis }) => isis.counters['isis-spf-runs']);
  const before = runs();
  network.advance(50_000);
  expect(runs()).toEqual(before);
});
