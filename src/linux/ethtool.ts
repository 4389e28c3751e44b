import { hasCode } from '../util/errors.js';
import { addressOf, checked, libc } from './libc.js';
import { withSocket } from './socket.js';

const SIOCETHTOOL = 0x8946;
const IFREQ_BYTES = 40;

const ETHTOOL_GDRVINFO = 0x03;
const ETHTOOL_GSTRINGS = 0x1b;
const ETHTOOL_GPFLAGS = 0x27;
const ETHTOOL_GSSET_INFO = 0x37;
const ETHTOOL_GFEATURES = 0x3a;
const ETHTOOL_SFEATURES = 0x3b;
const ETHTOOL_GCHANNELS = 0x3c;
const ETH_SS_PRIV_FLAGS = 2;
const ETH_SS_FEATURES = 4;
const NAME_BYTES = 32;
const DRIVER_INFO_BYTES = 196;

const SET_COMMANDS = { gro: 0x2c, 'tx-checksum': 0x17 };
export type Offload = keyof typeof SET_COMMANDS;

/** Runs one SIOCETHTOOL command. Its structure starts with `words`, and is returned as the kernel filled it in. */
function ethtool(name: string, action: string, words: readonly number[], bytes = 4 * words.length): Buffer {
  // struct ifreq, then the structure that it points at.
  const request = Buffer.alloc(IFREQ_BYTES + bytes);
  request.write(name, 0, 15);
  request.writeBigUInt64LE(addressOf(request) + BigInt(IFREQ_BYTES), 16);
  words.forEach((word, index) => request.writeUInt32LE(word >>> 0, IFREQ_BYTES + 4 * index));
  withSocket((fd) => checked(libc.ioctl(fd, SIOCETHTOOL, request), `${action} of ${name}`));
  return request.subarray(IFREQ_BYTES);
}

function nameAt(reply: Buffer, offset: number): string {
  return reply.toString('latin1', offset, offset + NAME_BYTES).split('\0')[0] ?? '';
}

function ifSupported<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (hasCode(error, 'EOPNOTSUPP', 'ENOTSUP', 'ENODEV')) return undefined;
    throw error;
  }
}

export function setOffload(name: string, offload: Offload, enabled: boolean): void {
  ethtool(name, `set ${offload}`, [SET_COMMANDS[offload], Number(enabled)]);
}

/** The names of the bits of one of an interface's string sets. */
function stringSet(name: string, set: number): string[] {
  const count = ethtool(name, 'count the names', [ETHTOOL_GSSET_INFO, 0, 1 << set, 0, 0]).readUInt32LE(16);
  if (count === 0) return [];
  const reply = ethtool(name, 'read the names', [ETHTOOL_GSTRINGS, set, count], 12 + NAME_BYTES * count);
  return Array.from({ length: count }, (_, bit) => nameAt(reply, 12 + NAME_BYTES * bit));
}

let namesByBit: string[] | undefined;

/** The kernel's feature names, by bit number. They are the same for every interface. */
function featureNames(): string[] {
  return (namesByBit ??= stringSet('lo', ETH_SS_FEATURES));
}

export interface Feature {
  readonly active: boolean;
  readonly changeable: boolean;
}

/** By the kernel's names, as `rx-vlan-hw-parse`. Empty if the interface has gone. */
export function featuresOf(name: string): Map<string, Feature> {
  const names = featureNames();
  const blocks = Math.ceil(names.length / 32);
  const reply = ifSupported(() =>
    ethtool(name, 'read the features', [ETHTOOL_GFEATURES, blocks], 8 + 16 * blocks),
  );
  if (!reply) return new Map();
  // Each block has four words: available, requested, active, and never changed.
  const isSet = (bit: number, word: number): boolean =>
    ((reply.readUInt32LE(8 + 16 * (bit >> 5) + 4 * word) >>> (bit & 31)) & 1) === 1;
  return new Map(names.map((each, bit) => [each, { changeable: isSet(bit, 0), active: isSet(bit, 2) }]));
}

/** Uses one request, since some drivers change two features only together. A driver may decline without an error. */
export function setFeatures(name: string, features: readonly string[], enabled: boolean): void {
  const names = featureNames();
  const masks = Array.from({ length: Math.ceil(names.length / 32) }, (_, block) =>
    names
      .slice(32 * block, 32 * (block + 1))
      .reduce((mask, each, bit) => mask | (Number(features.includes(each)) << bit), 0),
  );
  const blocks = masks.flatMap((mask) => [mask, enabled ? mask : 0]);
  ethtool(name, `set ${features.join(', ')}`, [ETHTOOL_SFEATURES, masks.length, ...blocks]);
}

export function driverOf(name: string): string | undefined {
  return ifSupported(() =>
    nameAt(ethtool(name, 'read the driver', [ETHTOOL_GDRVINFO], DRIVER_INFO_BYTES), 4),
  );
}

/** The driver's private flags that are on. */
export function privateFlagsOf(name: string): string[] {
  const flags = ifSupported(() => {
    const bits = ethtool(name, 'read the private flags', [ETHTOOL_GPFLAGS, 0]).readUInt32LE(4);
    return stringSet(name, ETH_SS_PRIV_FLAGS).filter((_, bit) => bit < 32 && (bits >>> bit) & 1);
  });
  return flags ?? [];
}

export function receiveQueuesOf(name: string): { used: number; most: number } | undefined {
  return ifSupported(() => {
    const reply = ethtool(name, 'count the queues', [ETHTOOL_GCHANNELS], 36);
    const receiving = (offset: number): number =>
      reply.readUInt32LE(offset) + reply.readUInt32LE(offset + 12);
    return { most: receiving(4), used: receiving(20) };
  });
}
