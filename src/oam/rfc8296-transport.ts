// Echo over MPLS and Ethernet: the message follows the BIER header, as Proto 5 (draft-ietf-bier-ping-28 §3).
import { fromBitString } from '../bier/bitstring.js';
import { headerLength } from '../bier/header.js';
import { rfc8296BiftOf, originateRfc8296, readRfc8296Frame } from '../bier/rfc8296-frames.js';
import { type Rfc8296Encapsulation, PROTO } from '../bier/rfc8296.js';
import { LONGEST_TUNNEL_OVERHEAD } from '../bier/tunnel.js';
import type { BierConfig, SubDomainConfig } from '../config/types.js';
import { MalformedError } from '../net/bytes.js';
import { REPLY_MODE } from './code-points.js';
import type { Arrival, Transport } from './transport.js';

const LENGTH_OFFSET = 4;

/** `bfirId` is 0 for replies (§4.5). */
export function rfc8296Transport(
  { id: subDomain, lengths, staticNeighbors, tunnel }: SubDomainConfig,
  encapsulation: Rfc8296Encapsulation,
  bfirId: number,
  sendFrame: (frame: Buffer) => void,
): Transport {
  return {
    form: 'ping-28',
    // With static neighbours, a responder cannot map the BFIR-id to an address.
    replyMode: staticNeighbors.length > 0 ? REPLY_MODE.bier : REPLY_MODE.udp,
    tunnelLength: tunnel && LONGEST_TUNNEL_OVERHEAD,
    payloadLength: (messageLength) => messageLength,
    packetLength: (length, bsl, isPopped) => length + (isPopped ? 0 : headerLength(bsl, encapsulation)),
    send({ bits: { bsl, bfrIds }, ttl, entropy, size }, message) {
      const firstBiftId = lengths.find((length) => length.bsl === bsl)?.firstBiftId;
      const origin = { encapsulation, subDomain, bsl, firstBiftId, bfirId, ttl, entropy };
      const payload = Buffer.concat([message], Math.max(size, message.length));
      for (const frame of originateRfc8296(origin, bfrIds, PROTO.oam, payload)) sendFrame(frame);
    },
  };
}

/** The draft has no padding TLV, so zeroes follow the message. */
function withoutPadding(payload: Buffer): Buffer {
  const length = payload.length >= LENGTH_OFFSET + 4 ? payload.readUInt32BE(LENGTH_OFFSET) : Infinity;
  return payload.subarray(length).every((byte) => byte === 0) ? payload.subarray(0, length) : payload;
}

/** Reads a frame whose BIER header the data plane has checked. Throws MalformedError. */
export function rfc8296Arrival(frame: Buffer, { subDomains }: BierConfig): Arrival {
  const { header, payload } = readRfc8296Frame(frame);
  if (!header) throw new MalformedError('the request has no BIER header');
  const { biftId, bitString, entropy, bfirId } = header;
  const bift = rfc8296BiftOf(subDomains, biftId);
  if (!bift) throw new MalformedError('the request is for no sub-domain of this router');
  const { subDomain, bsl, set } = bift;
  const bits = { subDomain: subDomain.id, bsl, set, bfrIds: fromBitString(bitString, set) };
  return { subDomain, header: { bits, entropy }, bfirId, message: withoutPadding(payload) };
}
