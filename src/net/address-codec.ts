// Converts addresses between text and bytes. Every route, record and flow passes through here, and ipaddr.js
// takes several microseconds per address, so it handles only the rare notations.
import ipaddr from 'ipaddr.js';

const [DOT, COLON, ZERO, NINE, LOWER_A, LOWER_F] = [0x2e, 0x3a, 0x30, 0x39, 0x61, 0x66];
const SLOT_BITS = 12;

/** A direct-mapped cache of recent addresses, so that a repeated address shares one string. */
const recentTexts = new Array<string>(1 << SLOT_BITS).fill('');
/** The key of each cache slot: the address's length, then four words. */
const recentKeys = new Int32Array(5 << SLOT_BITS);

function writeIpv4(text: string, target: Uint8Array, offset: number): void {
  let value = 0;
  for (let index = 0; index < text.length; index++) {
    const code = text.charCodeAt(index);
    if (code === DOT) target[offset++] = value;
    value = code === DOT ? 0 : 10 * value + code - ZERO;
  }
  target[offset] = value;
}

function writeIpv6(text: string, target: Uint8Array, offset: number): void {
  let [at, gap, value] = [offset, -1, -1];
  for (let index = 0; index <= text.length; index++) {
    const code = index < text.length ? text.charCodeAt(index) : COLON;
    if (code >= ZERO && code <= NINE) value = 16 * Math.max(0, value) + code - ZERO;
    else if (code >= LOWER_A && code <= LOWER_F) value = 16 * Math.max(0, value) + code - LOWER_A + 10;
    else if (code !== COLON) return target.set(ipaddr.parse(text).toByteArray(), offset);
    else if (value < 0) gap = at;
    else {
      target[at++] = value >> 8;
      target[at++] = value;
      value = -1;
    }
  }
  if (gap < 0) return;
  for (let to = offset + 15; to >= gap; to--) target[to] = at > gap ? (target[--at] ?? 0) : 0;
}

/** Writes the 4 or 16 bytes of a valid address, in network order. */
export function writeAddress(address: string, target: Uint8Array, offset: number): void {
  if (address.includes(':')) writeIpv6(address, target, offset);
  else writeIpv4(address, target, offset);
}

function halfAt(bytes: Uint8Array, offset: number): number {
  return ((bytes[offset] ?? 0) << 8) | (bytes[offset + 1] ?? 0);
}

function wordAt(bytes: Uint8Array, offset: number): number {
  return (halfAt(bytes, offset) << 16) | halfAt(bytes, offset + 2);
}

function formatIpv4(word: number): string {
  return `${word >>> 24}.${(word >> 16) & 0xff}.${(word >> 8) & 0xff}.${word & 0xff}`;
}

/** The first of the longest runs of two or more zeros is left out (RFC 5952 §4.2). */
function formatIpv6(bytes: Uint8Array, offset: number): string {
  const groups: string[] = [];
  let [run, longest, end] = [0, 1, 0];
  for (let index = 0; index < 8; index++) {
    const group = halfAt(bytes, offset + 2 * index);
    groups.push(group.toString(16));
    run = group === 0 ? run + 1 : 0;
    if (run > longest) [longest, end] = [run, index + 1];
  }
  if (end === 0) return groups.join(':');
  return `${groups.slice(0, end - longest).join(':')}::${groups.slice(end).join(':')}`;
}

/** The canonical text of the 4 or 16 bytes at `offset`. */
export function readAddress(bytes: Uint8Array, offset: number, length: number): string {
  if (length !== 4 && length !== 16) throw new RangeError(`an address cannot have ${length} bytes`);
  let hash = 0;
  for (let at = 0; at < length; at += 4) hash = Math.imul(hash ^ wordAt(bytes, offset + at), 0x9e3779b1);
  const slot = hash >>> (32 - SLOT_BITS);
  let isKnown = recentKeys[5 * slot] === length;
  recentKeys[5 * slot] = length;
  for (let at = 0, key = 5 * slot + 1; at < length; at += 4, key++) {
    const word = wordAt(bytes, offset + at);
    isKnown &&= recentKeys[key] === word;
    recentKeys[key] = word;
  }
  if (isKnown) return recentTexts[slot] ?? '';
  return (recentTexts[slot] = length === 4 ? formatIpv4(wordAt(bytes, offset)) : formatIpv6(bytes, offset));
}
