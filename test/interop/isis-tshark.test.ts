// The codec against tshark: on other routers' PDUs, and on ours.
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { packageFile } from '../../src/util/package-file.js';
import { decodeBierInfo } from '../../src/underlay/isis/packet/bier-info.js';
import { hasValidChecksum } from '../../src/underlay/isis/packet/checksum.js';
import { decodeFrame } from '../../src/underlay/isis/packet/frame.js';
import { decodeHelloContent } from '../../src/underlay/isis/packet/hello.js';
import { decodeLspContent } from '../../src/underlay/isis/packet/lsp-content.js';
import { decodePdu, encodePdu } from '../../src/underlay/isis/packet/pdu.js';
import { decodeLspEntries } from '../../src/underlay/isis/packet/snp.js';
import { chain, netOf } from '../support/sim/isis.js';
import { tshark, tsharkComplaints, withPcap } from '../support/isis-tshark.js';

const SHARED = packageFile('../shared');
const CODE_POINTS = { endBier: 3, encapsulation: 6, mpra: 7, bfrIdRange: 8, nonMpls: 42 };
const TYPES = { 'lan-hello': [15, 16], lsp: [18, 20], csnp: [24, 25], psnp: [26, 27] };

const pluck = (items, key) => items.map((item) => item[key]);
const areaField = (area) => Buffer.of(area.length / 2).toString('hex') + area;

function helloFields(pdu) {
  const { areas, protocols, addresses, neighbors, threeWay } = decodeHelloContent(pdu.tlvs);
  return {
    circuit_type: pdu.levels.reduce((a, b) => a + b),
    source_id: pdu.source,
    holding_timer: pdu.holdingTime,
    priority: pdu.priority,
    lan_id: pdu.lanId,
    local_circuit_id: pdu.circuitId,
    area_address: areas.map(areaField),
    'clv_nlpid.nlpid': protocols,
    clv_ipv4_int_addr: addresses.filter((address) => address.includes('.')),
    clv_ipv6_int_addr: addresses.filter((address) => address.includes(':')),
    is_neighbor: neighbors,
    adjacency_state: threeWay && ['up', 'initializing', 'down'].indexOf(threeWay.state),
    extended_local_circuit_id: threeWay?.circuitId,
    neighbor_systemid: threeWay?.neighbor,
    neighbor_extended_local_circuit_id: threeWay?.neighborCircuitId,
  };
}

function lspFields(pdu, bytes) {
  const content = decodeLspContent(pdu.tlvs);
  expect(content.malformed).toEqual([]);
  const [ipv4, ipv6] = ['.', ':'].map((mark) =>
    content.prefixes.filter(({ prefix }) => prefix.address.includes(mark)),
  );
  const bier = content.prefixes
    .flatMap(({ subTlvs }) => subTlvs.filter(({ type }) => type === 32))
    .map(({ value }) => decodeBierInfo(value, CODE_POINTS));
  const mpls = bier.flatMap((info) => info.mpls);
  return {
    lsp_id: pdu.id,
    sequence_number: pdu.sequence,
    remaining_life: pdu.lifetime,
    ...(pdu.lifetime > 0 && { checksum: pdu.checksum, 'checksum.status': Number(hasValidChecksum(bytes)) }),
    is_type: pdu.flags & 3,
    overload: (pdu.flags >> 2) & 1,
    att: (pdu.flags >> 3) & 15,
    hostname: content.hostname,
    area_address: content.areas.map(areaField),
    'clv_nlpid.nlpid': content.protocols,
    clv_ipv4_int_addr: content.addresses.filter((address) => address.includes('.')),
    'eis_neighbors.is_neighbor': pluck(content.narrowNeighbors, 'id'),
    'eis_neighbors.default_metric': pluck(content.narrowNeighbors, 'metric'),
    'ip_reachability.ipv4_prefix': content.narrowPrefixes.map(({ prefix }) => prefix.address),
    'ip_reachability.default_metric': pluck(content.narrowPrefixes, 'metric'),
    'ext_is_reachability.is_neighbor_id': pluck(content.neighbors, 'id'),
    'ext_is_reachability.metric': pluck(content.neighbors, 'metric'),
    'ext_ip_reachability.ipv4_prefix': ipv4.map(({ prefix }) => prefix.address),
    'ext_ip_reachability.prefix_length': ipv4.map(({ prefix }) => prefix.length),
    'ext_ip_reachability.metric': pluck(ipv4, 'metric'),
    'ipv6_reachability.ipv6_prefix': ipv6.map(({ prefix }) => prefix.address),
    'ipv6_reachability.prefix_length': ipv6.map(({ prefix }) => prefix.length),
    'ipv6_reachability.metric': pluck(ipv6, 'metric'),
    'ipv6_reachability.distribution': pluck(ipv6, 'down').map(Number),
    bier_alg: pluck(bier, 'bierAlgorithm'),
    bier_igp_alg: pluck(bier, 'igpAlgorithm'),
    bier_subdomain: pluck(bier, 'subDomain'),
    bier_bfrid: pluck(bier, 'bfrId'),
    'bier.subsub.mplsencap.maxsi': pluck(mpls, 'maxSi'),
    'bier.subsub.mplsencap.bslen': mpls.map(({ bsl }) => Math.log2(bsl) - 5),
    'bier.subsub.mplsencap.label': pluck(mpls, 'first'),
  };
}

/** By tshark's names, less `isis.`. */
function decodedFields(input) {
  const { pdu, bytes } = decodePdu(input);
  // But for the fields where 0 stands for the usual value, it is written again as it came.
  expect(encodePdu(pdu).subarray(8)).toEqual(bytes.subarray(8));
  const within = (scope, fields) =>
    Object.fromEntries(Object.entries(fields).map(([name, value]) => [`${scope}.${name}`, value]));
  const scope = pdu.kind.replace(/.*-/, '');
  const common = {
    type: TYPES[pdu.kind]?.[pdu.level - 1] ?? 17,
    ...within(scope, { pdu_length: bytes.length, 'clv.type': pluck(pdu.tlvs, 'type') }),
  };
  if (scope === 'hello') return { ...common, ...within(scope, helloFields(pdu)) };
  if (scope === 'lsp') return { ...common, ...within(scope, lspFields(pdu, bytes)) };
  const entries = decodeLspEntries(pdu.tlvs);
  return {
    ...common,
    [`${scope}.source_id`]: pdu.source.slice(0, 14),
    ...within('csnp', {
      start_lsp_id: pdu.start,
      end_lsp_id: pdu.end,
      lsp_id: pluck(entries, 'id'),
      lsp_seq_num: pluck(entries, 'sequence'),
      lsp_remain_life: pluck(entries, 'lifetime'),
      lsp_checksum: pluck(entries, 'checksum'),
    }),
  };
}

/** Gives the number of PDUs. */
function expectAgreement(file) {
  const packets = JSON.parse(tshark(file, '-Y', 'isis', '-T', 'json', '-x', '-j', 'none'));
  if (packets.length === 0) return 0;
  const decoded = packets.map(({ _source: { layers } }) => {
    const frame = Buffer.from(layers.frame_raw[0], 'hex');
    // Cisco HDLC has four bytes of header, and one of padding before OSI.
    return decodedFields(layers.chdlc_raw ? frame.subarray(5) : decodeFrame(frame).pdu);
  });
  const names = [...new Set(decoded.flatMap(Object.keys))];
  const lines = tshark(
    file,
    '-Y',
    'isis',
    '-T',
    'fields',
    ...names.flatMap((name) => ['-e', `isis.${name}`]),
  ).split('\n');
  decoded.forEach((fields, index) => {
    const values = lines[index].replace(/0x[\da-f]+/g, Number).split('\t');
    const ours = Object.entries(fields).map(([name, value]) => [name, String(value ?? '')]);
    expect(ours, `PDU ${index + 1} of ${file}`).toEqual(
      ours.map(([name]) => [name, values[names.indexOf(name)]]),
    );
  });
  return decoded.length;
}

test('every captured PDU decodes as tshark has it', ({ skip }) => {
  skip(!existsSync(SHARED), 'the captures are in ../shared, which is absent');
  const directory = join(SHARED, 'captures');
  const files = readdirSync(directory, { recursive: true }).filter((name) =>
    /(isis|freertr).*\.pcap(ng)?$/i.test(name),
  );
  const counts = files.map((name) => expectAgreement(join(directory, name)));
  expect(counts.length).toBeGreaterThan(0);
  expect(counts).not.toContain(0);
});

test('tshark reads our PDUs as we do, and finds nothing malformed', () => {
  const variants = [
    [{}, {}, {}],
    [
      { authentication: { algorithm: 'hmac-md5', key: 'k' } },
      { encapsulation: 'g-bier', 'php-request': true },
      { network: 'broadcast', mtu: 1800 },
    ],
    [
      { authentication: { algorithm: 'hmac-sha-256', key: 'k' }, 'multi-topology': true },
      { bsl: [64, 1024] },
      { mtu: 1520 },
    ],
  ];
  const frames = variants.flatMap(([isis, subDomain, link]) => {
    const places = [
      [1, 1],
      [1, '1-2'],
      [2, 2],
    ];
    const options = places.map(([area, level], index) => ({
      isis: { ...isis, level, net: netOf(index + 1, area) },
      subDomain,
    }));
    const { network, routers, links } = chain(options, link);
    network.start(1000);
    const prefixes = Array.from({ length: 200 }, (_, index) => ({
      prefix: { address: `2001:db8:${index + 1}::`, length: 61 },
      metric: index,
    }));
    // Makes fragments, and then purges them.
    for (const external of [
      { prefixes, ranges: new Map([[1, [[10, 20]]]]) },
      { prefixes: [], ranges: new Map() },
    ]) {
      routers[0].isis.setExternal(external);
      network.advance(1000);
    }
    return links.flatMap(({ sent }) => pluck(sent, 'frame'));
  });
  expect(new Set(frames.map((frame) => decodeFrame(frame).pdu[4]))).toEqual(
    new Set([17, ...Object.values(TYPES).flat()]),
  );
  expect(tsharkComplaints(frames)).toEqual([]);
  expect(withPcap(frames, expectAgreement)).toBe(frames.length);
  expect(tsharkComplaints([frames[0].subarray(0, 40)])).toHaveLength(1);
});
