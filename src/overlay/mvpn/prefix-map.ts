import { addressBytes, type Address, type Prefix } from '../../net/address.js';
import { MapOfMaps } from './map-of-maps.js';

function leadingBits(bytes: Buffer, length: number): string {
  const whole = length >> 3;
  return `${bytes.toString('hex', 0, whole)} ${(bytes[whole] ?? 0) >> (8 - (length & 7))}`;
}

export interface Match<Value> {
  readonly length: number;
  readonly value: Value;
}

/** Values by prefix, for one address family. A look-up takes one step per prefix length in use. */
export class PrefixMap<Value> {
  private readonly byLength = new MapOfMaps<number, string, Value>();
  /** Caches the last look-up, since consecutive flows mostly have the same source. */
  private lastAddress: Address | undefined;
  private lastMatch: Match<Value> | undefined;

  get({ address, length }: Prefix): Value | undefined {
    return this.byLength.get(length).get(leadingBits(addressBytes(address), length));
  }

  /** Undefined deletes. */
  set({ address, length }: Prefix, value: Value | undefined): void {
    this.lastAddress = undefined;
    this.byLength.set(length, leadingBits(addressBytes(address), length), value);
  }

  longestMatch(address: Address): Match<Value> | undefined {
    if (address === this.lastAddress) return this.lastMatch;
    let bytes: Buffer | undefined;
    let match: Match<Value> | undefined;
    for (const length of this.byLength.keys()) {
      if (match && match.length > length) continue;
      bytes ??= addressBytes(address);
      const value = this.byLength.get(length).get(leadingBits(bytes, length));
      if (value !== undefined) match = { length, value };
    }
    this.lastAddress = address;
    return (this.lastMatch = match);
  }
}
