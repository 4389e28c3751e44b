import { createHash } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { SHOW_COMMANDS } from '../../../src/cli/tables/index.js';
import { seal } from '../../../src/underlay/isis/packet/authentication.js';
import { decodeBierInfo, encodeBierInfo } from '../../../src/underlay/isis/packet/bier-info.js';
import { PLAIN_BIER_INFO } from '../../../src/underlay/link-state/bier-info.js';
import { expectProblem, parse, routerFile } from '../../support/config.js';
import { chain } from '../../support/sim/isis.js';

const NET = 'net: 49.0001.0000.0000.0001.00';
const withIsis = (keys) => routerFile({ bier: 'interfaces: [core0, core1]', rest: `isis: { ${keys} }` });

describe('the configuration', () => {
  test('needs only a NET', () => {
    expect(parse(withIsis(NET)).isis).toMatchObject({
      systemId: '0000.0000.0001',
      areas: ['490001'],
      levels: [2],
      interfaces: ['core0', 'core1'].map((name) => ({ name, network: 'broadcast', metric: 10 })),
    });
  });

  test('of a non-BIER router has no sub-domain, and so no instance', () => {
    const plain = `bier: { prefix: 2001:db8::1 }\nisis: { ${NET}, interfaces: eth0 }\n`;
    expect(parse(plain).bier.subDomains).toEqual([]);
    expectProblem(
      `${plain}instances: [▸{ name: public }]`,
      'instances[0].sub-domain: an instance needs a sub-domain; add one to bier.sub-domains',
    );
  });

  test.each([
    [
      '▸net: 49.0001.0000.0000.0001.01',
      'net[0]: "49.0001.0000.0000.0001.01" is not valid here; write a NET: area, six-byte system id and 00, as 49.0001.0000.0000.0001.00',
    ],
    [
      'net: [49.0001.0000.0000.0001.00, ▸49.0002.0000.0000.0002.00]',
      'net[1]: a router has one system id; write 0000.0000.0001 in every NET',
    ],
    [
      `${NET}, interfaces: [{ name: core0, ▸level: 1 }]`,
      'interfaces[0].level: the router runs only level 2; set isis.level to 1-2',
    ],
    [
      `${NET}, interfaces: [core0, ▸core0]`,
      'interfaces[1]: core0 is already used at isis.interfaces[0]; list each interface once',
    ],
    [
      `${NET}, code-points: { ▸mpra: 3 }`,
      'code-points.mpra: 3 is already used at isis.code-points.end-bier; give each sub-sub-TLV its own type',
    ],
    [`${NET}, ▸spf: { hold-down: 1s }`, 'spf: hold-down must be longer than time-to-learn; raise it'],
  ])('refuses %s', (keys, message) => expectProblem(withIsis(keys), `isis.${message}`));
});

test('BIER Info has the layout of RFC 8401 and the BIERv6 draft', () => {
  const { codePoints } = parse(withIsis(NET)).isis;
  const info = {
    ...PLAIN_BIER_INFO,
    subDomain: 1,
    bfrId: 7,
    ipv6: [{ bsl: 256, maxSi: 0, first: 0x30100 }],
    endBier: ['2001:db8::b'],
  };
  const value = Buffer.from('0000010007' + '060400330100' + '031020010db800000000000000000000000b', 'hex');
  expect(encodeBierInfo(info, codePoints)).toEqual([{ type: 32, value }]);
  expect(decodeBierInfo(Buffer.concat([value, Buffer.of(99, 1, 0)]), codePoints)).toEqual(info);
});

test.each([
  ['sha1', 'short', 64],
  ['sha256', 'longer than the digest, but not than a block', 64],
  ['sha512', 'short', 128],
])('an LSP is signed with %s by the steps of RFC 5310 §3.3', (name, secret, blockSize) => {
  const hash = (...parts) => createHash(name).update(Buffer.concat(parts)).digest();
  const lsp = {
    kind: 'lsp',
    level: 2,
    id: '0000.0000.0001.00-00',
    sequence: 1,
    lifetime: 9,
    checksum: 0,
    flags: 3,
    tlvs: [],
  };
  const bytes = seal(lsp, [{ algorithm: name.replace('sha', 'hmac-sha-'), id: 0x102, secret }]);
  const size = hash().length;
  expect([...bytes.subarray(27, 32)]).toEqual([10, 3 + size, 3, 1, 2]);

  const text = Buffer.from(bytes).fill(0, 10, 12).fill(0, 24, 26).fill('878fe1f3', 32, undefined, 'hex');
  const key = Buffer.concat(
    [secret.length > size ? hash(Buffer.from(secret)) : Buffer.from(secret)],
    blockSize,
  );
  const padded = (pad) => key.map((byte) => byte ^ pad);
  expect(bytes.subarray(32)).toEqual(hash(padded(0x5c), hash(padded(0x36), text)));
});

test('the database is shown with BIER decoded, and a hostname stays text', () => {
  const { network, routers } = chain([{}, { subDomain: { 'php-request': true, bsl: [64, 256] } }]);
  network.start();
  routers[1].isis.configure({ ...routers[1].settings, hostname: 'x\n\u001b[2J' });
  routers[1].isis.setExternal({ prefixes: [], ranges: new Map([[1, [[10, 19]]]]) });
  network.advance(1000);
  const show = (view, rows) => SHOW_COMMANDS.find((command) => command.view === view).format(rows);
  const database = show('isis database', routers[0].isis.database());
  expect(database).toContain(`
  Area 49.0001
  Neighbor 0000.0000.0001.00 (r1), metric 10
  Prefix 2001:db8::2/128, metric 0
    BIER sub-domain 1, BFR-id 2, address 2001:db8:b::2, PHP request
      bierv6, bsl 64, max-si 15, first BIFT-id 0x10100
      bierv6, bsl 256, max-si 3, first BIFT-id 0x30100
      BFR-id ranges 10-19
  Prefix 2001:db8:b::2/128, metric 0`);
  for (const text of [database, show('isis neighbors', routers[0].isis.neighbors())]) {
    expect(text).toContain('[2J');
    for (const raw of ['\u001b', 'x\n']) expect(text).not.toContain(raw);
  }
});
