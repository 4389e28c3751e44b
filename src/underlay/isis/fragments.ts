import type { TlvEntry } from './packet/lsp-content.js';
import { MAX_TLV_VALUE, sizeOfTlvs, type Tlv } from './packet/tlv.js';

const MAX_FRAGMENTS = 256;

/** What a router advertises for itself or for one pseudonode. */
export interface NodeDescription {
  /** Of the LSP header. */
  readonly flags: number;
  /** The TLVs that belong in fragment 0. */
  readonly head: readonly Tlv[];
  /** The most important first. A key stays the same when the metric changes. */
  readonly entries: ReadonlyMap<string, TlvEntry>;
}

interface OpenTlv {
  readonly type: number;
  readonly parts: Buffer[];
  length: number;
}

class Fragment {
  private readonly open: OpenTlv[] = [];

  constructor(private room: number) {}

  add({ type, header, bytes }: TlvEntry): boolean {
    const last = this.open.findLast((tlv) => tlv.type === type);
    const joins = last !== undefined && last.length + bytes.length <= MAX_TLV_VALUE;
    const size = bytes.length + (joins ? 0 : 2 + header.length);
    if (size > this.room) return false;
    this.room -= size;
    const tlv = joins ? last : { type, parts: [header], length: header.length };
    if (!joins) this.open.push(tlv);
    tlv.parts.push(bytes);
    tlv.length += bytes.length;
    return true;
  }

  tlvs(): Tlv[] {
    return this.open.map(({ type, parts }) => ({ type, value: Buffer.concat(parts) }));
  }
}

export interface Packing {
  /** The TLVs of each fragment that has any, by its number. */
  readonly fragments: ReadonlyMap<number, readonly Tlv[]>;
  /** The fragment of each entry that found room. */
  readonly places: ReadonlyMap<string, number>;
}

/**
 * Entries stay in their fragments. An entry that moved could vanish from the network between the
 * arrival of two LSPs, and a small change would flood every fragment after it.
 */
export function packFragments(node: NodeDescription, room: number, before?: Packing): Packing {
  const fragments = [new Fragment(room - sizeOfTlvs(node.head))];
  const places = new Map<string, number>();
  const place = (key: string, entry: TlvEntry, number: number): boolean => {
    while (fragments.length <= number) fragments.push(new Fragment(room));
    if (!fragments[number]?.add(entry)) return false;
    places.set(key, number);
    return true;
  };

  for (const [key, entry] of node.entries) {
    const number = before?.places.get(key);
    if (number !== undefined) place(key, entry, number);
  }
  let number = 0;
  for (const [key, entry] of node.entries) {
    while (!places.has(key) && number < MAX_FRAGMENTS && !place(key, entry, number)) number++;
  }
  // When space runs out, everything is packed again, so that the least important entries are left out.
  if (before && places.size < node.entries.size) return packFragments(node, room);

  const tlvs = fragments.map((fragment, index) => [...(index === 0 ? node.head : []), ...fragment.tlvs()]);
  return { fragments: new Map([...tlvs.entries()].filter(([, each]) => each.length > 0)), places };
}
