import { addressFromBytes, familyOf, type Address, type Family, UNSPECIFIED } from '../../net/address.js';
import { ByteReader, MalformedError } from '../../net/bytes.js';
import { pimChecksum } from './checksum.js';
import {
  ADDRESS_FAMILY,
  MESSAGE_TYPE,
  NULL_REGISTER_FLAG,
  OPTION,
  PIM_VERSION,
  REGISTER_HEADER_BYTES,
  SOURCE_FLAG,
  type Assert,
  type Endpoints,
  type GroupSet,
  type Hello,
  type JoinPrune,
  type PimMessage,
  type Register,
  type TreeEntry,
} from './messages.js';

const BIDIRECTIONAL_FLAG = 0x80;
/** RFC 5384 §3.4.1. */
const WITH_ATTRIBUTES = 1;
const LAST_ATTRIBUTE = 0x40;

/** How the address that follows is written (§4.9.1). */
function readEncoding(
  reader: ByteReader,
  takesAttributes = false,
): { length: number; hasAttributes: boolean } {
  const [family, encoding] = [reader.u8(), reader.u8()];
  const hasAttributes = takesAttributes && encoding === WITH_ATTRIBUTES;
  const isKnown = encoding === 0 || hasAttributes;
  if (isKnown && family === ADDRESS_FAMILY[4]) return { length: 4, hasAttributes };
  if (isKnown && family === ADDRESS_FAMILY[6]) return { length: 16, hasAttributes };
  throw new MalformedError(`address family ${family} with encoding ${encoding} is not known`);
}

function readUnicast(reader: ByteReader): Address {
  return addressFromBytes(reader.bytes(readEncoding(reader).length));
}

function readMasked(
  reader: ByteReader,
  takesAttributes = false,
): { address: Address; flags: number; isWhole: boolean } {
  const { length, hasAttributes } = readEncoding(reader, takesAttributes);
  const [flags, maskLength] = [reader.u8(), reader.u8()];
  const address = addressFromBytes(reader.bytes(length));
  for (let more = hasAttributes; more; reader.bytes(reader.u8())) more = !(reader.u8() & LAST_ATTRIBUTE);
  return { address, flags, isWhole: maskLength === 8 * length };
}

function readEntry(reader: ByteReader, takesAttributes: boolean): TreeEntry | undefined {
  const { address, flags, isWhole } = readMasked(reader, takesAttributes);
  if (!isWhole) throw new MalformedError('a joined or pruned source is a prefix');
  const isWildcard = (flags & SOURCE_FLAG.wildcard) !== 0;
  if (flags & SOURCE_FLAG.sharedTree) return { kind: isWildcard ? '*,G' : 'S,G,rpt', address };
  return isWildcard ? undefined : { kind: 'S,G', address };
}

function readEntries(
  reader: ByteReader,
  count: number,
  family: Family,
  takesAttributes: boolean,
): TreeEntry[] {
  const entries: TreeEntry[] = [];
  for (let index = 0; index < count; index++) {
    const entry = readEntry(reader, takesAttributes);
    if (entry && familyOf(entry.address) === family) entries.push(entry);
  }
  return entries;
}

/** Leaves out group ranges, bidirectional groups and addresses of the other family (§4.9.5). */
function readJoinPrune(reader: ByteReader, family: Family, takesAttributes: boolean): JoinPrune {
  const upstream = readUnicast(reader);
  const groupCount = reader.u16() & 0xff;
  const holdTime = reader.u16();
  const groups: GroupSet[] = [];
  for (let index = 0; index < groupCount; index++) {
    const { address: group, flags, isWhole } = readMasked(reader);
    const [joinCount, pruneCount] = [reader.u16(), reader.u16()];
    const joins = readEntries(reader, joinCount, family, takesAttributes);
    const prunes = readEntries(reader, pruneCount, family, takesAttributes);
    if (isWhole && !(flags & BIDIRECTIONAL_FLAG) && familyOf(group) === family) {
      groups.push({ group, joins, prunes });
    }
  }
  return { type: 'join-prune', upstream, holdTime, groups };
}

function readOption(type: number, value: ByteReader, family: Family): Partial<Hello> {
  switch (type) {
    case OPTION.holdTime:
      return { holdTime: value.u16() };
    case OPTION.pruneDelay:
      return { pruneDelay: { propagationMs: value.u16() & 0x7fff, overrideMs: value.u16() } };
    case OPTION.drPriority:
      return { drPriority: value.u32() };
    case OPTION.generationId:
      return { generationId: value.u32() };
    case OPTION.addresses: {
      const addresses: Address[] = [];
      while (value.remaining > 0) addresses.push(readUnicast(value));
      // FRR lists its IPv6 addresses in IPv4 Hellos.
      return { addresses: addresses.filter((address) => familyOf(address) === family) };
    }
    default:
      return {};
  }
}

function readHello(reader: ByteReader, family: Family): Hello {
  const hello: Hello = { type: 'hello', addresses: [] };
  while (reader.remaining > 0) {
    const type = reader.u16();
    Object.assign(hello, readOption(type, reader.section(reader.u16()), family));
  }
  return hello;
}

function readGroupAndSource(reader: ByteReader, family: Family): { group: Address; source?: Address } {
  const group = readMasked(reader).address;
  const source = readUnicast(reader);
  if (familyOf(group) !== family || familyOf(source) !== family) {
    throw new MalformedError('a group or source is not of the family of its packet');
  }
  return source === UNSPECIFIED[family] ? { group } : { group, source };
}

function readAssert(reader: ByteReader, family: Family): Assert {
  const channel = readGroupAndSource(reader, family);
  const word = reader.u32();
  const metric = reader.u32();
  return {
    type: 'assert',
    ...channel,
    sharedTree: word >>> 31 === 1,
    preference: word & 0x7fff_ffff,
    metric,
  };
}

function readRegister(reader: ByteReader, family: Family): Register {
  const isNull = (reader.u32() & NULL_REGISTER_FLAG) !== 0;
  const [addressOffset, addressLength] = family === 4 ? [12, 4] : [8, 16];
  const version = reader.bytes(addressOffset).readUInt8(0) >> 4;
  // The fields of a Null-Register's dummy header are not to be checked (§4.9.3).
  if (!isNull && version !== family) throw new MalformedError(`a Register carries IP version ${version}`);
  const source = addressFromBytes(reader.bytes(addressLength));
  return { type: 'register', isNull, source, group: addressFromBytes(reader.bytes(addressLength)) };
}

/**
 * Undefined for the types that bierd does not use, such as Bootstrap. Throws MalformedError. A router that offers
 * no join attributes gets none; with `takesAttributes`, those between other routers are skipped.
 */
export function decodePim(
  bytes: Buffer,
  endpoints: Endpoints,
  takesAttributes = false,
): PimMessage | undefined {
  const reader = new ByteReader(bytes);
  const first = reader.bytes(4).readUInt8(0);
  if (first >> 4 !== PIM_VERSION) throw new MalformedError(`PIM version ${first >> 4} is not known`);
  const type = first & 0xf;
  const isHeaderSummed =
    type === MESSAGE_TYPE.register && pimChecksum(bytes.subarray(0, REGISTER_HEADER_BYTES), endpoints) === 0;
  if (!isHeaderSummed && pimChecksum(bytes, endpoints) !== 0) throw new MalformedError('bad PIM checksum');

  const family = familyOf(endpoints.source);
  switch (type) {
    case MESSAGE_TYPE.hello:
      return readHello(reader, family);
    case MESSAGE_TYPE.register:
      return readRegister(reader, family);
    case MESSAGE_TYPE['register-stop']:
      return { type: 'register-stop', ...readGroupAndSource(reader, family) };
    case MESSAGE_TYPE['join-prune']:
      return readJoinPrune(reader, family, takesAttributes);
    case MESSAGE_TYPE.assert:
      return readAssert(reader, family);
    default:
      return undefined;
  }
}
