// Echo over MPLS and Ethernet: the message follows the BIER header, as Proto 5 (draft-ietf-bier-ping-28 §3).
import { fromBitString } from '../bier/bitstring.js';
import { headerLength } from '../bier/header.js';
import { nativeBiftOf, originateNative, readNativeFrame } from '../bier/native-frames.js';
import { type NativeEncapsulation, PROTO } from '../bier/native.js';
import type { BierConfig, SubDomainConfig } from '../config/types.js';
import { MalformedError } from '../net/bytes.js';
import { REPLY_MODE } from './code-points.js';
import type { Arrival, Transport } from './transport.js';

const LENGTH_OFFSET = 4;

/** `bfirId` is 0 for replies (§4.5). */
export function nativeTransport(
  { id: subDomain, lengths, staticNeighbors }: SubDomainConfig,
  encapsulation: NativeEncapsulation,
  bfirId: number,
  sendFrame: (frame: Buffer) => void,
): Transport {
  return {
    form: 'ping-28',
    // Static neighbours tell no router the address that belongs to a BFIR-id.
    replyMode: staticNeighbors.length > 0 ? REPLY_MODE.bier : REPLY_MODE.udp,
    payloadLength: (messageLength) => messageLength,
    packetLength: (length, bsl, isPopped) => length + (isPopped ? 0 : headerLength(bsl, encapsulation)),
    send({ bits: { bsl, bfrIds }, ttl, entropy, size }, message) {
      const firstBiftId = lengths.find((length) => length.bsl === bsl)?.firstBiftId;
      const origin = { encapsulation, subDomain, bsl, firstBiftId, bfirId, ttl, entropy };
      const payload = Buffer.concat([message], Math.max(size, message.length));
      for (const frame of originateNative(origin, bfrIds, PROTO.oam, payload)) sendFrame(frame);
    },
  };
}

/** The draft has no padding TLV, so zeroes follow the message. */
function withoutPadding(payload: Buffer): Buffer {
  const length = payload.length >= LENGTH_OFFSET + 4 ? payload.readUInt32BE(LENGTH_OFFSET) : Infinity;
  return payload.subarray(length).every((byte) => byte === 0) ? payload.subarray(0, length) : payload;
}

/** Reads a frame whose BIER header the data plane has checked. Throws MalformedError. */
export function nativeArrival(frame: Buffer, { subDomains }: BierConfig): Arrival {
  const { header, payload } = readNativeFrame(frame);
  if (!header) throw new MalformedError('the request has no BIER header');
  const { biftId, bitString, entropy, bfirId } = header;
  const bift = nativeBiftOf(subDomains, biftId);
  if (!bift) throw new MalformedError('the request is for no sub-domain of this router');
  const { subDomain, bsl, set } = bift;
  const bits = { subDomain: subDomain.id, bsl, set, bfrIds: fromBitString(bitString, set) };
  return { subDomain, header: { bits, entropy }, bfirId, message: withoutPadding(payload) };
}
