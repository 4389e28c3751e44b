// BFD control packets (RFC 5880 §4). Intervals are in microseconds, as on the wire.
import { ByteReader, ByteWriter, MalformedError } from '../../net/bytes.js';

/** RFC 5881 §4, RFC 5883 §5 and RFC 7130 §2.2. */
export const BFD_PORTS = { singleHop: 3784, multihop: 4784, linkAggregation: 6784 } as const;

/** These three lists are in the order of their codes, from 0. */
export const BFD_STATES = ['admin-down', 'down', 'init', 'up'] as const;
export const DIAGNOSTICS = [
  'none',
  'detection-time-expired',
  'echo-failed',
  'neighbor-signaled-down',
  'forwarding-plane-reset',
  'path-down',
  'concatenated-path-down',
  'administratively-down',
  'reverse-concatenated-path-down',
] as const;
export const AUTHENTICATION_TYPES = [
  'reserved',
  'simple-password',
  'keyed-md5',
  'meticulous-keyed-md5',
  'keyed-sha1',
  'meticulous-keyed-sha1',
] as const;

export type BfdState = (typeof BFD_STATES)[number];

export interface BfdAuthentication {
  /** An index into AUTHENTICATION_TYPES, or a later code. */
  readonly type: number;
  readonly keyId: number;
  /** Present exactly with the MD5 and SHA1 types. */
  readonly sequence?: number;
  /** The password or digest. The caller computes and checks it. */
  readonly data: Buffer;
}

export interface BfdPacket {
  readonly state: BfdState;
  /** An index into DIAGNOSTICS, or a later code. */
  readonly diagnostic: number;
  readonly poll: boolean;
  readonly final: boolean;
  readonly controlPlaneIndependent: boolean;
  readonly demand: boolean;
  readonly detectMultiplier: number;
  readonly myDiscriminator: number;
  readonly yourDiscriminator: number;
  readonly desiredMinTxUs: number;
  readonly requiredMinRxUs: number;
  readonly requiredMinEchoRxUs: number;
  readonly authentication?: BfdAuthentication;
}

const VERSION = 1;
const MANDATORY_LENGTH = 24;
const FLAGS = { poll: 0x20, final: 0x10, controlPlaneIndependent: 0x08, demand: 0x02 } as const;
const AUTHENTICATED = 0x04;
const MULTIPOINT = 0x01;
/** By authentication type (§4.3, §4.4). */
const DIGEST_LENGTHS: Readonly<Record<number, number>> = { 2: 16, 3: 16, 4: 20, 5: 20 };

function encodeAuthentication({ type, keyId, sequence, data }: BfdAuthentication): Buffer {
  const body = new ByteWriter().u8(keyId);
  if (sequence !== undefined) body.u8(0).u32(sequence);
  body.bytes(data);
  return new ByteWriter()
    .u8(type)
    .u8(2 + body.length)
    .bytes(body.finish())
    .finish();
}

export function encodeBfd(packet: BfdPacket): Buffer {
  const section = packet.authentication ? encodeAuthentication(packet.authentication) : Buffer.alloc(0);
  let flags = packet.authentication ? AUTHENTICATED : 0;
  for (const [name, bit] of Object.entries(FLAGS)) if (packet[name as keyof typeof FLAGS]) flags |= bit;
  const writer = new ByteWriter().u8((VERSION << 5) | packet.diagnostic);
  writer.u8((BFD_STATES.indexOf(packet.state) << 6) | flags);
  writer.u8(packet.detectMultiplier).u8(MANDATORY_LENGTH + section.length);
  writer.u32(packet.myDiscriminator).u32(packet.yourDiscriminator);
  writer.u32(packet.desiredMinTxUs).u32(packet.requiredMinRxUs).u32(packet.requiredMinEchoRxUs);
  return writer.bytes(section).finish();
}

function readAuthentication(reader: ByteReader): BfdAuthentication {
  const type = reader.u8();
  const body = reader.section(reader.u8() - 2);
  const keyId = body.u8();
  const digestLength = DIGEST_LENGTHS[type];
  if (digestLength === undefined) return { type, keyId, data: body.rest() };
  body.u8();
  const sequence = body.u32();
  if (body.remaining !== digestLength) throw new MalformedError(`a digest of ${body.remaining} bytes`);
  return { type, keyId, sequence, data: body.rest() };
}

/** Throws MalformedError for every packet that §6.8.6 discards without looking at a session. */
export function decodeBfd(bytes: Buffer): BfdPacket {
  const header = new ByteReader(bytes);
  const [first, flags, detectMultiplier, length] = [header.u8(), header.u8(), header.u8(), header.u8()];
  if (first >> 5 !== VERSION) throw new MalformedError(`BFD version ${first >> 5} is not known`);
  if (length < MANDATORY_LENGTH || length > bytes.length) {
    throw new MalformedError(`a length of ${length} in ${bytes.length} bytes`);
  }
  if (detectMultiplier === 0) throw new MalformedError('the detection multiplier is 0');
  if (flags & MULTIPOINT) throw new MalformedError('the multipoint bit is set');
  const reader = header.section(length - header.offset);
  const packet: BfdPacket = {
    state: BFD_STATES[(flags >> 6) as 0 | 1 | 2 | 3],
    diagnostic: first & 0x1f,
    poll: (flags & FLAGS.poll) !== 0,
    final: (flags & FLAGS.final) !== 0,
    controlPlaneIndependent: (flags & FLAGS.controlPlaneIndependent) !== 0,
    demand: (flags & FLAGS.demand) !== 0,
    detectMultiplier,
    myDiscriminator: reader.u32(),
    yourDiscriminator: reader.u32(),
    desiredMinTxUs: reader.u32(),
    requiredMinRxUs: reader.u32(),
    requiredMinEchoRxUs: reader.u32(),
    ...((flags & AUTHENTICATED) !== 0 && { authentication: readAuthentication(reader) }),
  };
  if (packet.myDiscriminator === 0) throw new MalformedError("the sender's discriminator is 0");
  if (packet.yourDiscriminator === 0 && (packet.state === 'init' || packet.state === 'up')) {
    throw new MalformedError(`the receiver's discriminator is 0 in state ${packet.state}`);
  }
  return packet;
}
