/** BitString lengths that fit in an IPv6 option. */
export const IPV6_BITSTRING_LENGTHS = [64, 128, 256, 512, 1024] as const;
export const BITSTRING_LENGTHS = [...IPV6_BITSTRING_LENGTHS, 2048, 4096] as const;
export type Bsl = (typeof BITSTRING_LENGTHS)[number];

export const MAX_BFR_ID = 65535;

/** RFC 8296 §2.1.2. */
export function bslCode(bsl: number): number {
  return Math.log2(bsl) - 5;
}

/** The set identifier of a BFR-id (RFC 8279 §3). */
export function setOf(bfrId: number, bsl: number): number {
  return Math.floor((bfrId - 1) / bsl);
}

/** Where a BFR-id's bit is within its set: bit 1 is the lowest of the last byte (RFC 8279 §3). */
export function bitLocation(bfrId: number, bsl: number): { byte: number; bit: number } {
  const position = (bfrId - 1) % bsl;
  return { byte: bsl / 8 - 1 - (position >> 3), bit: position & 7 };
}

/** The BitString of BFR-ids that are all in one set. */
export function toBitString(bfrIds: Iterable<number>, bsl: number): Buffer {
  const bits = Buffer.alloc(bsl / 8);
  for (const bfrId of bfrIds) {
    const { byte, bit } = bitLocation(bfrId, bsl);
    bits[byte] = bits.readUInt8(byte) | (1 << bit);
  }
  return bits;
}

/** The BFR-ids of a BitString, ascending. */
export function fromBitString(bits: Buffer, set: number): number[] {
  const bsl = bits.length * 8;
  const bfrIds: number[] = [];
  for (let bfrId = set * bsl + 1; bfrId <= (set + 1) * bsl; bfrId++) {
    const { byte, bit } = bitLocation(bfrId, bsl);
    if (bits.readUInt8(byte) & (1 << bit)) bfrIds.push(bfrId);
  }
  return bfrIds;
}

/** Ascending BFR-ids as `2,5-9`. */
export function formatBfrIds(bfrIds: readonly number[]): string {
  const runs: [first: number, last: number][] = [];
  for (const bfrId of bfrIds) {
    const run = runs.at(-1);
    if (run?.[1] === bfrId - 1) run[1] = bfrId;
    else runs.push([bfrId, bfrId]);
  }
  return runs.map(([first, last]) => (first === last ? `${first}` : `${first}-${last}`)).join(',');
}
