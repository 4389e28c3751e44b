// The maps that are filled once for each load: ports, sub-domains and instances.
import { randomBytes } from 'node:crypto';
import { bslCode } from '../../bier/bitstring.js';
import { isRfc8296 } from '../../bier/header.js';
import { u32 } from '../../linux/bpf-map.js';
import { addressBytes, macBytes } from '../../net/address.js';
import { abi, type FieldsOf } from '../abi.js';
import { type Capacity, maxLengthOf, queueDepths } from './capacity.js';
import { biftIdsOf, type Layout } from './layout.js';
import type { Maps, LoadOptions } from './definitions.js';
import { lengthIndex, rfc8296Slot } from './slots.js';

function newToken(): bigint {
  const countBits = BigInt(abi().constants.TOKEN_COUNT_BITS);
  return ((randomBytes(8).readBigUInt64LE() >> countBits) << countBits) | 1n;
}

export function writePorts(maps: Maps, layout: Layout, capacity: Capacity): void {
  const { structs, constants } = abi();
  const roles = {
    core: constants.PORT_CORE,
    access: constants.PORT_ACCESS,
    host: constants.PORT_HOST,
    daemon: constants.PORT_DAEMON,
  };
  const fields = new Map<number, FieldsOf<'port'>>();
  const maxLengths = new Map(Array.from(layout.ports.values(), (port) => [port.slot, maxLengthOf(port)]));
  let queueBase = 0;
  for (const [{ slot, ifindex, mtu }, depth] of queueDepths(layout, capacity)) {
    const token = newToken();
    const queue = { token, queue_base: queueBase, queue_mask: depth - 1 };
    structs.stamped_port.write(maps.stamped_ports.valueAt(slot), {
      token,
      mtu,
      max_length: maxLengths.get(slot),
    });
    fields.set(slot, { ifindex, mtu, role: constants.PORT_TRUNK, ...queue });
    queueBase += depth;
  }
  for (const port of layout.ports.values()) {
    fields.set(port.slot, {
      ...fields.get(port.slot),
      ifindex: port.ifindex,
      role: roles[port.role],
      instance: layout.instances.get(port.instance ?? '')?.index ?? layout.instances.size,
      takes_offloads: port.takesOffloads,
      mtu: port.mtu,
      max_length: maxLengthOf(port),
      mac: macBytes(port.mac),
      vlan: port.trunk?.vlan,
      device: port.device.slot,
      is_isolated: port.isIsolated,
      max_fragments: capacity.fragments.get(port.name),
    });
    if (port.trunk) maps.vlan_ports.set(u32(port.trunk.vlan, port.trunk.ifindex), u32(port.slot));
  }
  for (const [slot, port] of fields) maps.ports.set(u32(slot), structs.port.encode(port));
}

/** A label is also accepted under the Ethernet EtherType, unless that id is in use there: freeRtr sends both. */
export function writeRfc8296Bifts(maps: Maps, { rfc8296Lengths, rfc8296Slots }: Layout): void {
  const isMpls = (length: (typeof rfc8296Lengths)[number]): number =>
    +(length.subDomain.encapsulation === 'mpls');
  for (const length of rfc8296Lengths.toSorted((a, b) => isMpls(b) - isMpls(a))) {
    const { bsl, firstBift, subDomain } = length;
    biftIdsOf(length).forEach((id, set) => {
      const fields = {
        id,
        index: firstBift + set,
        words: bsl / 64,
        bsl_code: bslCode(bsl),
        sub_domain: subDomain.id,
      };
      for (const kind of [0, isMpls(length)]) {
        abi().structs.rfc8296_bift.write(
          maps.rfc8296_bifts.valueAt(2 * rfc8296Slot(id, rfc8296Slots) + kind),
          fields,
        );
      }
    });
  }
}

export function writeSubDomains(maps: Maps, { router, lengths }: Layout): void {
  const { structs, constants } = abi();
  for (const address of [router.prefix, ...router.instances.flatMap((each) => each.sourceAddress ?? [])]) {
    maps.own_addresses.set(addressBytes(address), u32(constants.ADDRESS_SOURCE));
  }
  // Sub-domains may share an address, which accepts popped packets if any of them asked for PHP.
  for (const { address, phpRequest } of router.subDomains.toSorted((a, b) => +a.phpRequest - +b.phpRequest)) {
    const role = phpRequest ? constants.ADDRESS_BIER_PHP : constants.ADDRESS_BIER;
    if (address) maps.own_addresses.set(addressBytes(address), u32(role));
  }
  for (const { subDomain, bsl, maxSi, firstBift } of lengths) {
    if (isRfc8296(subDomain.encapsulation) || !subDomain.address) continue;
    const words = bsl / 64;
    const checksBsl = subDomain.encapsulation === 'bierv6';
    structs.length.write(maps.lengths.valueAt(lengthIndex(subDomain.id, bsl)), {
      address: addressBytes(subDomain.address),
      first_bift: firstBift,
      sets: maxSi + 1,
      words,
      checks_bsl: checksBsl,
      options: Buffer.of(0, 1 + words, router.optionType, 12 + 8 * words),
      second_word: Buffer.of(0, checksBsl ? bslCode(bsl) << 4 : 0),
      second_word_mask: Buffer.of(0x0f, checksBsl ? 0xf0 : 0),
    });
  }
}

export function writeInstances(maps: Maps, layout: Layout, options: LoadOptions): void {
  for (const instance of layout.instances.values()) {
    const { encapsulation, bfrId } = instance.length.subDomain;
    abi().structs.instance.write(maps.instances.valueAt(instance.index), {
      source: addressBytes(instance.sourceAddress ?? '::'),
      tag: options.tagOf(instance.name),
      words: instance.bsl / 64,
      bsl_code: bslCode(instance.bsl),
      bfir_id: encapsulation === 'g-bier' ? 0 : bfrId,
      max_payload: instance.maxPayload,
      overhead: instance.overhead,
      has_long_header: instance.hasLongHeader,
      ipv4_label: instance.labels?.[4],
      ipv6_label: instance.labels?.[6],
      reports_sources: instance.reportsSources,
    });
  }
}
