import { addressBytes, familyOf, type Address } from '../../net/address.js';
import { ByteWriter } from '../../net/bytes.js';
import { ORIGINS } from '../attributes.js';
import { afiOf, FAMILIES, type BgpFamily } from '../families.js';
import { encodeAsPath } from './as-path.js';
import { OPTIONAL_TRANSITIVE, type RawAttribute, type WireAttributes } from './carried.js';
import { AS_TRANS, AttributeCode as Code, AttributeFlag, MessageType } from './codes.js';
import { words } from './fields.js';
import { encodeMessage, HEADER_LENGTH, MAX_MESSAGE_LENGTH } from './message.js';
import { encodeNextHop } from './nlri.js';

const { optional: OPTIONAL, transitive: WELL_KNOWN } = AttributeFlag;
const EMPTY = Buffer.alloc(0);
/** What an UPDATE has left after its two lengths and the header of a multiprotocol attribute. */
const ROOM = MAX_MESSAGE_LENGTH - HEADER_LENGTH - 4 - 4;

/** An UPDATE that lacks only its routes. */
export interface UpdateTemplate {
  /** Bytes left for routes. */
  readonly room: number;
  fill(nlris: Buffer): Buffer;
}

function encodeAttribute({ flags, code, value }: RawAttribute): Buffer {
  const writer = new ByteWriter();
  if (value.length > 0xff || flags & AttributeFlag.extendedLength) {
    writer
      .u8(flags | AttributeFlag.extendedLength)
      .u8(code)
      .u16(value.length);
  } else {
    writer.u8(flags).u8(code).u8(value.length);
  }
  return writer.bytes(value).finish();
}

function encodeUpdate(withdrawn: Buffer, attributes: Buffer, announced: Buffer): Buffer {
  const writer = new ByteWriter().u16(withdrawn.length).bytes(withdrawn).u16(attributes.length);
  return encodeMessage(MessageType.update, writer.finish(), attributes, announced);
}

/** Only IPv4 unicast with an IPv4 next hop goes without the multiprotocol attributes. */
function isClassic(family: BgpFamily, nextHop: Address): boolean {
  return family === 'ipv4-unicast' && familyOf(nextHop) === 4;
}

/** All but the next hop, in ascending order. */
function listAttributes(attributes: WireAttributes, fourByteAs: boolean): RawAttribute[] {
  const { origin = 'igp', asPath = [], med, localPref, originatorId, clusterList } = attributes;
  const list: RawAttribute[] = [];
  const add = (flags: number, code: number, value: Buffer): unknown => list.push({ flags, code, value });
  add(WELL_KNOWN, Code.origin, Buffer.of(ORIGINS.indexOf(origin)));
  add(WELL_KNOWN, Code.asPath, encodeAsPath(asPath, fourByteAs ? 4 : 2));
  if (med !== undefined) add(OPTIONAL, Code.med, words([med]));
  if (localPref !== undefined) add(WELL_KNOWN, Code.localPref, words([localPref]));
  if (originatorId !== undefined) add(OPTIONAL, Code.originatorId, addressBytes(originatorId));
  if (clusterList) add(OPTIONAL, Code.clusterList, Buffer.concat(clusterList.map(addressBytes)));

  // RFC 6793 §4.2.2: a two-byte speaker passes AS4_PATH on without reading it.
  if (!fourByteAs && asPath.some(({ numbers }) => numbers.some((as) => as > 0xffff))) {
    add(OPTIONAL_TRANSITIVE, Code.as4Path, encodeAsPath(asPath, 4));
  }
  for (const { flags, code, value } of attributes.carried) {
    if (fourByteAs || code !== Code.aggregator) add(flags, code, value);
    else if (value.readUInt32BE() <= 0xffff) add(flags, code, value.subarray(2));
    else {
      add(flags, code, new ByteWriter().u16(AS_TRANS).bytes(value.subarray(4)).finish());
      add(OPTIONAL_TRANSITIVE, Code.as4Aggregator, value);
    }
  }
  return list;
}

/** The multiprotocol attribute goes first (RFC 7606 §5.1). */
function multiprotocol(code: number, family: BgpFamily, nextHop: Buffer, others: Buffer): UpdateTemplate {
  const { version, safi } = FAMILIES[family];
  const head = new ByteWriter().u16(afiOf(version)).u8(safi).bytes(nextHop).finish();
  return {
    room: ROOM - head.length - others.length,
    fill(nlris) {
      const first = encodeAttribute({ flags: OPTIONAL, code, value: Buffer.concat([head, nlris]) });
      return encodeUpdate(EMPTY, Buffer.concat([first, others]), EMPTY);
    },
  };
}

/** `linkLocal` follows an IPv6 next hop (RFC 2545 §3). */
export function announcement(
  family: BgpFamily,
  nextHop: Address,
  attributes: WireAttributes,
  fourByteAs: boolean,
  linkLocal?: Address,
): UpdateTemplate {
  const list = listAttributes(attributes, fourByteAs);
  const classic = isClassic(family, nextHop);
  if (classic) list.push({ flags: WELL_KNOWN, code: Code.nextHop, value: addressBytes(nextHop) });
  const bytes = Buffer.concat(list.sort((a, b) => a.code - b.code).map(encodeAttribute));
  if (classic) return { room: ROOM - bytes.length, fill: (nlris) => encodeUpdate(EMPTY, bytes, nlris) };
  const address = encodeNextHop(nextHop, family, linkLocal);
  return multiprotocol(Code.mpReach, family, Buffer.of(address.length, ...address, 0), bytes);
}

/** Filled with no routes, it is the End-of-RIB marker (RFC 4724 §2). */
export function withdrawal(family: BgpFamily): UpdateTemplate {
  if (family !== 'ipv4-unicast') return multiprotocol(Code.mpUnreach, family, EMPTY, EMPTY);
  return { room: ROOM, fill: (nlris) => encodeUpdate(nlris, EMPTY, EMPTY) };
}

/** As few messages as hold the encoded routes, each of which must fit the template's room. */
export function packUpdates(template: UpdateTemplate, nlris: readonly Buffer[]): Buffer[] {
  const messages: Buffer[] = [];
  let field = new ByteWriter();
  for (const nlri of nlris) {
    if (field.length + nlri.length > template.room) {
      messages.push(template.fill(field.finish()));
      field = new ByteWriter();
    }
    field.bytes(nlri);
  }
  if (field.length > 0) messages.push(template.fill(field.finish()));
  return messages;
}
