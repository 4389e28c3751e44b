import { isIP } from 'node:net';
import { readAddress, writeAddress } from './address-codec.js';

/** An IPv4 or IPv6 address in canonical text (RFC 5952), so equal addresses are equal strings. */
export type Address = string;
export type Family = 4 | 6;
/** Six lower-case hexadecimal bytes joined by colons. */
export type Mac = string;

/** A prefix, or an interface's address with the length of its subnet. */
export interface Prefix {
  readonly address: Address;
  readonly length: number;
}

export const UNSPECIFIED = { 4: '0.0.0.0', 6: '::' } as const;

export function parseAddress(text: string): Address | undefined {
  const family = isIP(text);
  if (family === 0 || text.includes('%')) return undefined;
  // The URL parser writes hosts as RFC 5952 does, several times faster than ipaddr.js.
  return family === 4 ? text : new URL(`ip://[${text}]`).hostname.slice(1, -1);
}

export function familyOf(address: Address): Family {
  return address.includes(':') ? 6 : 4;
}

/** 4 or 16 bytes, in network order. */
export function addressBytes(address: Address): Buffer {
  const bytes = Buffer.allocUnsafe(familyOf(address) === 4 ? 4 : 16);
  writeAddress(address, bytes, 0);
  return bytes;
}

export function addressFromBytes(bytes: Uint8Array): Address {
  return readAddress(bytes, 0, bytes.length);
}

export function hostPrefix(address: Address): Prefix {
  return { address, length: familyOf(address) === 4 ? 32 : 128 };
}

/** Reads `address/length`, or a bare address as a host prefix. Host bits are kept. */
export function parsePrefix(text: string): Prefix | undefined {
  const match = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text);
  const address = match?.[1] === undefined ? undefined : parseAddress(match[1]);
  if (address === undefined) return undefined;
  const host = hostPrefix(address);
  const length = Number(match?.[2] ?? host.length);
  return length <= host.length ? { address, length } : undefined;
}

export function formatPrefix(prefix: Prefix): string {
  return `${prefix.address}/${prefix.length}`;
}

export function samePrefix(a: Prefix, b: Prefix): boolean {
  return a.address === b.address && a.length === b.length;
}

/** Scratch buffers for two addresses, so that comparing and masking allocate nothing. */
const [left, right] = [new Uint8Array(16), new Uint8Array(16)];

/** The bits of one byte of an address that are within a prefix's length. */
function maskAt(index: number, length: number): number {
  return 0xff00 >> Math.min(8, Math.max(0, length - 8 * index));
}

/** Compares the first bits of two addresses of one family. */
function compareBits(a: Address, b: Address, length: number): number {
  writeAddress(a, left, 0);
  writeAddress(b, right, 0);
  const bytes = Math.min(length / 8, familyOf(a) === 4 ? 4 : 16);
  for (let index = 0; index < bytes; index++) {
    const mask = maskAt(index, length);
    const difference = ((left[index] ?? 0) & mask) - ((right[index] ?? 0) & mask);
    if (difference !== 0) return Math.sign(difference);
  }
  return 0;
}

/** The prefix with its host bits cleared. */
export function networkOf({ address, length }: Prefix): Prefix {
  const bytes = familyOf(address) === 4 ? 4 : 16;
  writeAddress(address, left, 0);
  for (let index = length >> 3; index < bytes; index++)
    left[index] = (left[index] ?? 0) & maskAt(index, length);
  return { address: readAddress(left, 0, bytes), length };
}

export function prefixContains(prefix: Prefix, address: Address): boolean {
  if (familyOf(prefix.address) !== familyOf(address)) return false;
  return compareBits(prefix.address, address, prefix.length) === 0;
}

export function isMulticast(address: Address): boolean {
  return /^(22[4-9]\.|23\d\.|ff\w\w:)/.test(address);
}

/** A group that routers may forward: not 224.0.0.0/24 (RFC 5771 §4), nor link scope or less (RFC 4291 §2.7). */
export function isRoutableGroup(address: Address): boolean {
  if (!isMulticast(address)) return false;
  return !/^(224\.0\.0\.|ff\w[012]:)/.test(address);
}

export function isLinkLocal(address: Address): boolean {
  return familyOf(address) === 4 ? address.startsWith('169.254.') : /^fe[89ab]\w:/.test(address);
}

export function macBytes(mac: Mac): Buffer {
  return Buffer.from(mac.replaceAll(':', ''), 'hex');
}

export function macFromBytes(bytes: Uint8Array): Mac {
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join(':');
}

/** RFC 1112 §6.4 and RFC 2464 §7. */
export function multicastMac(group: Address): Mac {
  const bytes = addressBytes(group);
  if (bytes.length === 16) return macFromBytes(Uint8Array.of(0x33, 0x33, ...bytes.subarray(12)));
  return macFromBytes(Uint8Array.of(0x01, 0x00, 0x5e, bytes.readUInt8(1) & 0x7f, ...bytes.subarray(2)));
}

/** In numeric order, IPv4 first. */
export function compareAddresses(a: Address, b: Address): number {
  return a === b ? 0 : familyOf(a) - familyOf(b) || compareBits(a, b, 128);
}
