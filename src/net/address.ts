import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';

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
  const parts =
    familyOf(address) === 4 ? address.split('.').map(Number) : ipaddr.parse(address).toByteArray();
  return Buffer.from(parts);
}

export function addressFromBytes(bytes: Uint8Array): Address {
  return bytes.length === 4 ? bytes.join('.') : ipaddr.fromByteArray([...bytes]).toString();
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

/** The prefix with its host bits cleared. */
export function networkOf({ address, length }: Prefix): Prefix {
  const keptBits = (index: number): number => Math.min(8, Math.max(0, length - 8 * index));
  const bytes = addressBytes(address).map((byte, index) => byte & (0xff00 >> keptBits(index)));
  return { address: addressFromBytes(bytes), length };
}

export function prefixContains(prefix: Prefix, address: Address): boolean {
  if (familyOf(prefix.address) !== familyOf(address)) return false;
  return networkOf({ address, length: prefix.length }).address === networkOf(prefix).address;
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
  const [left, right] = [addressBytes(a), addressBytes(b)];
  return left.length - right.length || left.compare(right);
}
