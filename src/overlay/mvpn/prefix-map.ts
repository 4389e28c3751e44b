import { addressBytes, type Address, type Prefix } from '../../net/address.js';
import { MapOfMaps } from './map-of-maps.js';

function leadingBits(bytes: Buffer, length: number): string {
  const whole = length >> 3;
  return `${bytes.toString('hex', 0, whole)} ${(bytes[whole] ?? 0) >> (8 - (length & 7))}`;
}

/** Values by prefix, for one address family. A look-up takes one step per prefix length in use. */
export class PrefixMap<Value> {
  private readonly byLength = new MapOfMaps<number, string, Value>();

  get({ address, length }: Prefix): Value | undefined {
    return this.byLength.get(length).get(leadingBits(addressBytes(address), length));
  }

  /** Undefined deletes. */
  set({ address, length }: Prefix, value: Value | undefined): void {
    this.byLength.set(length, leadingBits(addressBytes(address), length), value);
  }

  longestMatch(address: Address): { length: number; value: Value } | undefined {
    let bytes: Buffer | undefined;
    let match: { length: number; value: Value } | undefined;
    for (const length of this.byLength.keys()) {
      if (match && match.length > length) continue;
      bytes ??= addressBytes(address);
      const value = this.byLength.get(length).get(leadingBits(bytes, length));
      if (value !== undefined) match = { length, value };
    }
    return match;
  }
}
