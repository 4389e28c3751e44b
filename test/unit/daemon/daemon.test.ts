import { describe, expect, it } from 'vitest';
import { formatTable } from '../../../src/cli/table.js';
import { describeIcmpError, packetTooBig } from '../../../src/daemon/notices/icmp.js';
import { describeRouter } from '../../../src/daemon/router.js';
import { parseConfig } from '../../../src/config/load.js';
import { upperLayerChecksum } from '../../../src/net/checksum.js';
import { decodeIpFrame, encodeIpFrame } from '../../../src/net/ip-packet.js';
import { printableJson } from '../../../src/util/text.js';
import { selectBierRoutes } from '../../../src/rib/birt.js';
import { staticBierRoutes } from '../../../src/underlay/static.js';

function configWith(more = {}) {
  const neighbors = [
    { address: '2001:db8:b::2', 'bfr-ids': [3, 2] },
    { address: '2001:db8:b::3', 'bfr-ids': [3] },
  ];
  const subDomain = { id: 1, bsl: [64, 256], address: '2001:db8:b::1', 'static-neighbors': neighbors };
  const file = {
    bier: { prefix: '2001:db8::1', 'sub-domains': [subDomain], ...more },
    instances: [{ name: 'public' }, { name: 'red', bsl: 256 }],
  };
  return parseConfig(Buffer.from(JSON.stringify(file)), 'router.yaml');
}

describe('merged routes', () => {
  it('prefer static routes for each BFR-id, then the first protocol', () => {
    const learnt = (address, bfrIds) => ({
      tables: [
        { subDomain: 1, bsl: 256, routes: bfrIds.map((bfrId) => ({ bfrId, neighbors: [{ address }] })) },
      ],
      bierAddresses: [address],
      bfrPrefixes: ['2001:db8::9'],
    });
    const merged = selectBierRoutes(
      new Map([
        ['static', staticBierRoutes(configWith().bier)],
        ['isis', learnt('2001:db8:b::2', [4, 3])],
        ['bgp', learnt('2001:db8:b::7', [10, 4])],
      ]),
    );
    const summary = ({ bfrId, protocol, neighbors }) => `${bfrId} ${protocol} ${neighbors.length}`;
    expect(merged.tables.map(({ bsl, routes }) => [bsl, routes.map(summary)])).toEqual([
      [64, ['2 static 1', '3 static 2']],
      [256, ['2 static 1', '3 static 2', '4 isis 1', '10 bgp 1']],
    ]);
    expect(merged.bierAddresses).toEqual(['2001:db8:b::2', '2001:db8:b::3', '2001:db8:b::7']);
    expect(merged.bfrPrefixes).toEqual(['2001:db8::9']);
  });
});

describe('the longest payload', () => {
  const ports = [
    { role: 'core', mtu: 3000 },
    { role: 'core', mtu: 1600 },
    { role: 'access', mtu: 1400 },
  ];

  it.each([
    [{}, [1536, 1512]],
    [{ mtu: 1500 }, [1436, 1412]],
    [{ mtu: 9000 }, [1536, 1512]],
  ])('is what the narrowest link leaves, with %j', (more, expected) => {
    const { instances } = describeRouter(configWith(more), ports, new Set());
    expect(instances.map(({ maxPayload }) => maxPayload)).toEqual(expected);
  });
});

describe('Packet Too Big', () => {
  const router = { mac: '02:00:00:00:00:01', address: '2001:db8::1' };
  const packet = {
    source: '2001:db8:f::2',
    destination: 'ff3e::1',
    protocol: 17,
    ttl: 9,
    payload: Buffer.alloc(1400, 1),
  };
  const frameOf = (change = {}, mac = '02:00:00:00:00:02') => encodeIpFrame({ ...packet, ...change }, mac);

  it('goes back to the sender, and quotes what fits in 1,280 bytes', () => {
    const frame = packetTooBig(frameOf(), 1412, router);
    const { source, destination, protocol, payload } = decodeIpFrame(frame);
    expect([frame.toString('hex', 0, 6), frame.length]).toEqual(['020000000002', 14 + 1280]);
    expect(upperLayerChecksum(source, destination, protocol, payload)).toBe(0);
    expect(payload.subarray(8)).toEqual(frameOf().subarray(14, 14 + 1232));
    expect(describeIcmpError(frame)).toEqual({
      from: router.address,
      type: 2,
      code: 0,
      mtu: 1412,
      neighbor: 'ff3e::1',
    });
  });

  it.each([
    ['an ICMPv6 error', frameOf({ protocol: 58 })],
    ['the unspecified source', frameOf({ source: '::' })],
    ['a multicast source', frameOf({ source: 'ff3e::2' })],
    ['a multicast source MAC', frameOf({}, '33:33:00:00:00:01')],
    ['IPv4', frameOf({ source: '10.0.0.1', destination: '232.1.1.1' })],
    ['a truncated frame', frameOf().subarray(0, 50)],
  ])('does not answer %s', (_, frame) => {
    expect(packetTooBig(frame, 1412, router)).toBeUndefined();
  });
});

describe('output', () => {
  it('aligns columns, and keeps outside text from steering the terminal', () => {
    const rows = [
      { name: 'a\x1b[2J', count: 5, ports: [] },
      { name: 'b', count: 123456, ports: ['x', 'y'] },
    ];
    const columns = { Name: (row) => row.name, Count: (row) => row.count, Ports: (row) => row.ports };
    expect(formatTable(rows, columns).split('\n')).toEqual([
      'Name         Count  Ports',
      'a\\u{1b}[2J       5  -',
      'b           123456  x,y',
    ]);
  });

  it('escapes JSON without changing its value', () => {
    const value = 'a\x1b\x9b\u202e\u{e0041}\n';
    const json = printableJson(JSON.stringify(value));
    expect(json).toMatch(/^[ -~]+$/);
    expect(JSON.parse(json)).toBe(value);
  });
});
