// Other implementations' traffic, decoded and compared with tshark.
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { packageFile } from '../../src/util/package-file.js';
import { decodeFile, temporaryFile, tsharkFields } from '../support/decode.js';

const SHARED = packageFile('../shared');
const CAPTURES = `${SHARED}/captures`;
/** freeRtr's r1, r2 and r3. */
const FIRST_LABELS = [372867, 16652, 830616];

beforeEach(({ skip }) => skip(!existsSync(SHARED), 'the captures are in ../shared, which is absent'));

const filesOf = (pattern) =>
  readdirSync(CAPTURES, { recursive: true })
    .filter((name) => pattern.test(name))
    .map((name) => `${CAPTURES}/${name}`);
const decodeCapture = (name) => decodeFile(readFileSync(`${CAPTURES}/${name}`));

const lsp = ({ isis }) => (isis?.type === 'lsp' ? isis : undefined);
const bierInfo = (frame) => lsp(frame)?.prefixes.flatMap(({ bier }) => bier) ?? [];
const messages = ({ bgp }) => bgp?.messages ?? [];
const announced = (frame) => messages(frame).flatMap((message) => message.announced ?? []);
const codeOf = (names, name) => name && names.indexOf(name);

/** For each field of tshark, the same from bierctl's JSON. */
const FIELDS = {
  'frame.len': (frame) => frame.length,
  'frame.time_epoch': ({ time }) => `${Math.floor(Date.parse(time) / 1000)}${time.slice(19, -1)}`,
  'ip.src': (frame) => [frame.ipv4?.source, frame.inner?.ipv4?.source],
  'ipv6.dst': (frame) => frame.ipv6?.destination,
  'mpls.label': (frame) => [frame.mpls?.labels, frame.inner?.mpls?.labels],
  'tcp.len': ({ tcp }) => tcp?.length,
  'bier.bfr_id': ({ bier }) => bier?.bfrIds,
  'bier.ttl': ({ bier }) => bier?.ttl,
  'isis.hello.source_id': ({ isis }) => (isis?.holdingTime ? isis.source : undefined),
  'isis.hello.holding_timer': ({ isis }) => isis?.holdingTime,
  'isis.hello.clv_ipv4_int_addr': ({ isis }) =>
    isis?.holdingTime && isis.addresses.filter((each) => each.includes('.')),
  'isis.csnp.lsp_id': ({ isis }) => isis?.entries?.map(({ id }) => id),
  'isis.lsp.lsp_id': (frame) => lsp(frame)?.id,
  'isis.lsp.remaining_life': (frame) => lsp(frame)?.lifetime,
  'isis.lsp.hostname': (frame) => lsp(frame)?.hostname,
  'isis.lsp.bier_bfrid': (frame) => bierInfo(frame).map(({ bfrId }) => bfrId),
  'isis.lsp.bier.subsub.mplsencap.label': (frame) =>
    bierInfo(frame).map((info) => info.encapsulations[0].firstBiftId),
  'bgp.type': (frame) =>
    messages(frame).map(({ type }) =>
      codeOf(['', 'open', 'update', 'notification', 'keepalive', 'route-refresh'], type),
    ),
  'bgp.open.identifier': (frame) => messages(frame).map(({ routerId }) => routerId),
  'bgp.nlri_prefix': (frame) =>
    announced(frame).flatMap(({ family, routes }) =>
      family === 'ipv4-unicast' ? routes.map(({ route }) => route.split('/')[0]) : [],
    ),
  'bgp.large_communities.ldp2': (frame) =>
    announced(frame).flatMap((each) => each.largeCommunities?.map((text) => text.split(':')[2])),
  'bgp.update.path_attribute.pmsi.tunnel.type': (frame) =>
    announced(frame).map(({ pmsiTunnel }) => pmsiTunnel?.tunnelType),
  'igmp.version': ({ igmp }) => igmp?.version,
  'igmp.maddr': ({ igmp }) => igmp?.version && (igmp.group ?? '0.0.0.0'),
  'icmpv6.mldr.mar.multicast_address': ({ mld }) => mld?.records?.map(({ group }) => group),
  'pim.generation_id': ({ pim }) => pim?.generationId,
  'pim.upstream_neighbor': ({ pim, ipv4 }) => ipv4 && pim?.upstream,
  'pim.join_ip': ({ pim, ipv4 }) =>
    ipv4 && pim?.groups?.flatMap(({ joins }) => joins.map(({ address }) => address)),
  'bfd.sta': ({ bfd }) => bfd && `0x0${codeOf(['admin-down', 'down', 'init', 'up'], bfd.state)}`,
  'bfd.my_discriminator': ({ bfd }) => bfd && `0x${bfd.myDiscriminator.toString(16).padStart(8, '0')}`,
  'bfd.desired_min_tx_interval': ({ bfd }) => bfd?.desiredMinTxUs,
};

test('every frame of every capture decodes, to the values that tshark finds', async () => {
  const files = filesOf(/\.pcap(ng)?$/);
  const ours = (await Promise.all(files.map((file) => decodeFile(readFileSync(file))))).flat();
  expect(ours.filter(({ error }) => error)).toEqual([]);

  const merged = temporaryFile('');
  execFileSync('mergecap', ['-a', '-w', merged, ...files]);
  // The two freeRtr captures hold the same TCP segments, which are not to be taken for repeats.
  const preferences = [
    '-o',
    `bier.first_labels:${FIRST_LABELS}`,
    '-o',
    'tcp.analyze_sequence_numbers:false',
    '-o',
    'tcp.desegment_tcp_streams:false',
  ];
  const theirs = await tsharkFields(merged, Object.keys(FIELDS), ...preferences);
  expect(ours).toHaveLength(theirs.length);
  for (const [field, valuesOf] of Object.entries(FIELDS)) {
    const list = (rows) => rows.flatMap((values, index) => values.map((value) => `${index + 1}: ${value}`));
    const expected = list(theirs.map((row) => row[field] ?? []));
    expect(expected.length, field).toBeGreaterThan(0);
    const found = ours.map((frame) => [valuesOf(frame)].flat(2).filter((value) => value !== undefined));
    expect.soft(list(found), field).toEqual(expected);
  }
});

test("freeRtr's BFR-ids are found from the labels in its LSPs", async () => {
  const frames = await decodeCapture('freertr/r1-r2.pcap');
  expect([211, 233, 239, 378, 212].map((number) => frames[number - 1].bier)).toMatchObject([
    { encapsulation: 'mpls', set: 1, bfrIds: [300], bfirId: 1, proto: 'ipv4' },
    { bfrIds: [310], proto: 'ipv6' },
    { bfrIds: [300], proto: 'mpls-upstream' },
    { encapsulation: 'ethernet', bfrIds: [300] },
    { set: 0, bfrIds: [1], bfirId: 300 },
  ]);
});

test("freeRtr's VPN multicast routes, which tshark 4.0 misreads, have no label", async () => {
  const routes = (await decodeCapture('freertr/r1-r2.pcap')).flatMap(announced);
  expect(routes.find(({ family }) => family === 'ipv4-vpn-multicast').routes).toEqual([
    { route: '1:2 198.51.100.1/32' },
  ]);
});

test('BGP messages in hexadecimal decode, one on each line', async () => {
  for (const file of filesOf(/\.hex$/)) {
    const frames = await decodeFile(readFileSync(file));
    const lines = readFileSync(file, 'utf8').trim().split('\n');
    expect(frames.map((frame) => frame.error ?? messages(frame)[0].type)).toEqual(lines.map(() => 'update'));
  }
  expect(announced((await decodeCapture('public/exabgp-conf-vpn.hex'))[0])).toMatchObject([
    { family: 'ipv4-vpn', routes: [{ route: '65000:1 10.0.0.0/25', label: 1000 }] },
  ]);
});
