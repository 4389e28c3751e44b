// The BGP codec against tshark: what bierd writes, and what other implementations wrote.
import { existsSync, readFileSync } from 'node:fs';
import { beforeEach, describe, expect, test } from 'vitest';
import { MessageType } from '../../src/bgp/codec/codes.js';
import { decodeUpdate } from '../../src/bgp/codec/decode-update.js';
import { announcement } from '../../src/bgp/codec/encode-update.js';
import { encodeMessage, MessageStream } from '../../src/bgp/codec/message.js';
import { encodeNlri } from '../../src/bgp/codec/nlri.js';
import { decodeOpen, encodeOpen } from '../../src/bgp/codec/open.js';
import { BGP_FAMILIES } from '../../src/bgp/families.js';
import { nlriKey } from '../../src/bgp/nlri.js';
import { packageFile } from '../../src/util/package-file.js';
import { parsePrefix } from '../../src/net/address.js';
import { ByteWriter } from '../../src/net/bytes.js';
import { encodeIpFrame } from '../../src/net/ip-packet.js';
import { DIALECT, hex, updateOf } from '../support/sim/bgp.js';
import { tshark, withPcap } from '../support/isis-tshark.js';

/** For each message, every value that tshark finds by the name of its field. */
function dissect(messages) {
  const frames = messages.map((message, index) => {
    const tcp = new ByteWriter()
      .u16(1024 + index)
      .u16(179)
      .u32(1)
      .u32(1)
      .u16(0x5018)
      .u16(0xffff)
      .u32(0);
    const packet = { source: '192.0.2.1', destination: '192.0.2.2', protocol: 6, ttl: 64 };
    return encodeIpFrame(
      { ...packet, payload: tcp.bytes(message).finish() },
      '02:00:00:00:00:01',
      '02:00:00:00:00:02',
    );
  });
  const packets = withPcap(frames, (file) => tshark(file, '-T', 'pdml'))
    .split('<packet>')
    .slice(1);
  return packets.map((packet) => {
    const fields = {};
    for (const [, name, value] of packet.matchAll(
      /<(?:field|proto) name="((?:bgp|_ws)\.[^"]+)"(?:.*? show="([^"]*)")?/g,
    )) {
      (fields[name.replace(/^bgp\.(update\.path_attribute\.)?/, '')] ??= []).push(value);
    }
    return fields;
  });
}

const rd = '65000:1';
const RD_BYTES = '00:00:fd:e8:00:00:00:01';

describe('tshark reads what bierd writes', () => {
  // tshark sizes a PE's address by the customer's family, so the two are the same here.
  test.each([
    [4, '192.0.2.1', '10.1.1.1', '232.1.1.1'],
    [6, '2001:db8::1', '2001:db8:1::1', 'ff3e::8000:1'],
  ])('the seven MCAST-VPN route types of IPv%i', (version, originator, source, group) => {
    const selective = { type: 's-pmsi', rd, source, group, originator };
    const nlris = [
      { type: 'intra-as-i-pmsi', rd, originator },
      { type: 'inter-as-i-pmsi', rd, sourceAs: 4200000000 },
      selective,
      { type: 'leaf', key: selective, originator },
      { type: 'source-active', rd, source, group },
      { type: 'shared-tree-join', rd, sourceAs: 65000, source, group },
      { type: 'source-tree-join', rd, sourceAs: 65000, source, group },
    ];
    const read = dissect(nlris.map((nlri) => updateOf(`ipv${version}-mvpn`, nlri, { nextHop: originator })));
    const names = [
      'route_type',
      'rd',
      'source_as',
      `source_addr_ipv${version}`,
      `group_addr_ipv${version}`,
      `origin_router_ipv${version}`,
    ];
    expect(read.map((fields) => names.flatMap((name) => fields[`mcast_vpn_nlri_${name}`] ?? []))).toEqual([
      ['1', RD_BYTES, originator],
      ['2', RD_BYTES, '4200000000'],
      ['3', RD_BYTES, source, group, originator],
      ['4', originator],
      ['5', RD_BYTES, source, group],
      ['6', RD_BYTES, '65000', source, group],
      ['7', RD_BYTES, '65000', source, group],
    ]);
    expect(read.flatMap((fields) => fields['_ws.expert.message'] ?? [])).toEqual([]);
  });

  test('an OPEN, a VPN route with its communities, and a tunnel', () => {
    const nextHop = '2001:db8::1';
    const [open, vpn, tunnel] = dissect([
      encodeOpen({
        as: 4200000000,
        routerId: '192.0.2.1',
        holdSeconds: 90,
        families: BGP_FAMILIES,
        extendedNextHop: ['ipv4-vpn'],
        fourByteAs: true,
        routeRefresh: true,
      }),
      updateOf(
        'ipv4-vpn',
        { type: 'vpn', rd, prefix: parsePrefix('10.1.128.0/17'), label: 3 },
        {
          nextHop,
          asPath: [{ type: 'sequence', numbers: [65001, 4200000000] }],
          med: 7,
          localPref: 200,
          originatorId: '192.0.2.9',
          routeTargets: ['65000:100'],
          sourceAs: 65000,
          routeImport: { address: '192.0.2.1', number: 5 },
        },
      ),
      updateOf(
        'ipv6-mvpn',
        { type: 's-pmsi', rd, originator: nextHop },
        {
          nextHop,
          pmsiTunnel: {
            flags: 1,
            tunnelType: 11,
            label: 0,
            bier: { subDomain: 1, bfrId: 2, prefix: nextHop },
          },
          serviceSid: { address: '2001:db8:a::100', behavior: 0x44 },
        },
      ),
    ]);
    expect(open).toMatchObject({
      'open.myas': ['23456'],
      'cap.4as': ['4200000000'],
      'cap.mp.safi': ['1', '1', '2', '2', '128', '128', '129', '129', '5', '5'],
      'cap.enh.safi': ['128'],
    });
    expect(vpn).toMatchObject({
      rd: [rd],
      mp_reach_nlri_ipv4_prefix: ['10.1.128.0'],
      'mp_reach_nlri.next_hop.ipv6': [nextHop],
      'as_path_segment.as4': ['65001', '4200000000'],
      multi_exit_disc: ['7'],
      local_pref: ['200'],
      originator_id: ['192.0.2.9'],
      'ext_com.stype_tr_as2': ['0x02', '0x09'],
      'ext_com.stype_tr_IP4': ['0x0b'],
      'ext_com.value_IP4': ['192.0.2.1'],
    });
    expect(tunnel).toMatchObject({
      mcast_vpn_nlri_source_length: ['0'],
      mcast_vpn_nlri_origin_router_ipv6: [nextHop],
      'pmsi.tunnel.flags': ['1'],
      'pmsi.tunnel.type': ['11'],
      'prefix_sid.srv6_l3vpn.sid_value': ['2001:db8:a::100'],
    });
    // Older versions do not know the BIER tunnel type.
    const complaints = [open, vpn, tunnel].flatMap((fields) => fields['_ws.expert.message'] ?? []);
    expect(complaints.filter((text) => text !== 'Tunnel type 11 wrong')).toEqual([]);
  });
});

describe('bierd reads what others wrote', () => {
  const SHARED = packageFile('../shared');
  beforeEach(({ skip }) => skip(!existsSync(SHARED), 'the captures are in ../shared, which is absent'));

  function messagesOf(name) {
    const path = `${SHARED}/captures/${name}`;
    const text = name.endsWith('.hex')
      ? readFileSync(path, 'utf8')
      : tshark(path, '-Y', 'bgp', '-T', 'fields', '-e', 'tcp.payload');
    return [...new MessageStream().push(hex(text))];
  }

  /** A capture does not say what its sessions agreed on. */
  function decodeEither(body) {
    const update = decodeUpdate(body, DIALECT);
    return update.problems.length === 0 ? update : decodeUpdate(body, { ...DIALECT, fourByteAs: false });
  }

  const ADDRESS_FIELDS =
    /^(nlri_prefix|withdrawn_prefix|mp_reach_nlri_ipv\d_prefix|mcast_vpn_nlri_(source|group)_addr_ipv\d)$/;
  const addressesOf = ({ prefix, source, group }) => [prefix?.address, source, group].filter(Boolean);

  test.each([
    ['public/bgp-4byte-asn.pcap', '5.5.5.5/32'],
    ['public/bgp-large-community.pcap', '203.0.113.16/32'],
    ['public/bgp_vpn_attrset.pcap', '133.0.0.0/8'],
    ['public/exabgp-conf-vpn.hex', '65000:1 10.0.0.0/25'],
    ['public/exabgp-conf-mvpn.hex', 'shared-tree-join 65000:99999 AS65000 (10.99.199.1, 239.251.255.228)'],
    ['freertr/r1-r2.pcap', 'intra-as-i-pmsi'],
  ])('%s: the routes are those that tshark finds, and survive being passed on', (name, sample) => {
    const messages = messagesOf(name);
    for (const { body } of messages.filter(({ type }) => type === MessageType.open)) {
      expect(decodeOpen(body).families).not.toEqual([]);
    }
    const bodies = messages.filter(({ type }) => type === MessageType.update).map(({ body }) => body);
    const read = dissect(bodies.map((body) => encodeMessage(MessageType.update, body)));
    const keys = bodies.flatMap((body, index) => {
      const { routes, problems } = decodeEither(body);
      const nlris = routes.flatMap((each) => each.nlris);
      const theirs = Object.entries(read[index]).flatMap(([field, values]) =>
        ADDRESS_FIELDS.test(field) ? values : [],
      );
      expect(problems).toEqual([]);
      // tshark 4.0 reads a label where SAFI 129 has none; decode-captures.test.ts checks those routes.
      if (!routes.some(({ family }) => family.endsWith('vpn-multicast'))) {
        expect(nlris.flatMap(addressesOf).sort()).toEqual(theirs.sort());
      }
      for (const each of routes.filter(({ attributes }) => attributes)) {
        const template = announcement(each.family, each.attributes.nextHop, each.attributes, true);
        const again = template.fill(
          Buffer.concat(each.nlris.map((nlri) => encodeNlri(nlri, each.family, false))),
        );
        expect(decodeUpdate(again.subarray(19), DIALECT).routes).toEqual([each]);
      }
      return nlris.map(nlriKey);
    });
    expect(keys).toContainEqual(expect.stringContaining(sample));
  });
});
