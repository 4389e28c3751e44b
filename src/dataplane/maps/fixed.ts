// The maps that are filled once for each load: sub-domains and instances.
import { bslCode } from '../../bier/bitstring.js';
import { isRfc8296 } from '../../bier/header.js';
import { u32 } from '../../linux/bpf-map.js';
import { addressBytes } from '../../net/address.js';
import { abi } from '../abi.js';
import { biftIdsOf, type Layout } from './layout.js';
import type { Maps, LoadOptions } from './definitions.js';
import { lengthIndex, rfc8296Slot } from './slots.js';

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
        has_tunnel: subDomain.tunnel !== undefined,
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
