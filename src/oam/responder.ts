// Answers an echo request (draft-ietf-bier-ping-28 §4.4 and §4.5).
import { setOf } from '../bier/bitstring.js';
import type { Address } from '../net/address.js';
import { MalformedError } from '../net/bytes.js';
import { isFromBfer, REPLY_MODE, RETURN_CODE, TIME_FORMAT } from './code-points.js';
import {
  decodeEcho,
  type Echo,
  type EchoHeader,
  encodeEcho,
  headerLength,
  MalformedEcho,
  ntpTimestamp,
} from './echo.js';
import { hasNextHop, type LocalRouter, mappingsOf } from './router.js';
import { type BitSet, encodeTlv, type DownstreamMapping, type Tlv, tlvsOf } from './tlvs.js';
import type { Arrival } from './transport.js';

const FORMATS_OFFSET = 8;
const QUOTED_BYTES = 512;
/** This many bytes of downstream mappings, with the other TLVs, fit one UDP datagram. */
const MAX_MAPPING_BYTES = 64_000;

export interface ResponderContext {
  readonly router: LocalRouter;
  /** The address of the interface that the request came in on. */
  readonly interfaceAddress: Address;
  readonly unixMs: number;
}

export interface Answer {
  /** Absent for a reply over BIER. */
  readonly to?: Address;
  readonly returnCode: number;
  readonly message: Buffer;
}

interface Verdict {
  readonly returnCode: number;
  readonly mappings?: readonly DownstreamMapping[];
  /** Where in the request the fault lies. */
  readonly offset?: number;
}

function isSameSet(a: BitSet, b: BitSet): boolean {
  return a.subDomain === b.subDomain && a.bsl === b.bsl && a.set === b.set;
}

function offsetOf({ form, tlvs }: Echo, tlv: Tlv | undefined): number {
  const before = tlvs.slice(0, tlv ? tlvs.indexOf(tlv) : 0);
  return before.reduce((sum, each) => sum + encodeTlv(each).length, headerLength(form));
}

function faultOf(request: Echo): Verdict | undefined {
  const { tlvs, sentFormat } = request;
  const malformed = (tlv?: Tlv): Verdict => ({
    returnCode: RETURN_CODE.malformed,
    offset: offsetOf(request, tlv),
  });
  const [originals, targets] = [tlvsOf(tlvs, 'original'), tlvsOf(tlvs, 'target')];
  const [[mapping], [incoming]] = [tlvsOf(tlvs, 'downstream-mapping'), tlvsOf(tlvs, 'incoming')];
  if (sentFormat !== TIME_FORMAT.ntp && sentFormat !== TIME_FORMAT.ptp) {
    return { returnCode: RETURN_CODE.malformed, offset: FORMATS_OFFSET };
  }
  if (originals.length !== 1) return malformed(originals[1]);
  if (mapping && targets.length !== 1) return malformed(mapping);
  if (incoming) return malformed(incoming);
  const [unknown] = tlvsOf(tlvs, 'unknown');
  return unknown && { returnCode: RETURN_CODE.unsupportedTlv, offset: offsetOf(request, unknown) };
}

/** The bits as they were before the penultimate hop popped them. */
function poppedBits({ subDomain: { id, bfrId = 0 } }: Arrival, { bsl }: BitSet): BitSet {
  return { subDomain: id, bsl, set: setOf(bfrId, bsl), bfrIds: [bfrId] };
}

function checkMappings(
  request: Echo,
  arrival: Arrival,
  bits: BitSet,
  router: LocalRouter,
): Verdict | undefined {
  const mappings = tlvsOf(request.tlvs, 'downstream-mapping');
  // Equal-cost branches may bring this router several copies, each with a mapping of its own.
  const expected = mappings
    .filter(({ address }) => address === router.prefix || address === arrival.subDomain.address)
    .flatMap(({ egress }) => (egress ? egress.bfrIds.join() : []));
  if (expected.length > 0 && !expected.includes(bits.bfrIds.join()))
    return { returnCode: RETURN_CODE.mappingMismatch };
  const targets = tlvsOf(request.tlvs, 'target')[0]?.bfrIds.length ?? 0;
  if (targets > 1 && mappings.some(({ multipath }) => multipath))
    return { returnCode: RETURN_CODE.invalidMultipath };
  return undefined;
}

function forwardingOf({ subDomain, header }: Arrival, bits: BitSet, router: LocalRouter): Verdict {
  const others = bits.bfrIds.filter((bfrId) => bfrId !== subDomain.bfrId);
  if (others.length === 0 || !header) return { returnCode: RETURN_CODE.onlyBfer };
  const mappings = mappingsOf(router, { ...bits, bfrIds: others }, header.entropy);
  if (others.length < bits.bfrIds.length) return { returnCode: RETURN_CODE.oneOfTheBfers, mappings };
  return { returnCode: mappings.some(hasNextHop) ? RETURN_CODE.forwarded : RETURN_CODE.noEntry, mappings };
}

/** Undefined if the request is meant for other routers. */
function verdictOf(request: Echo, arrival: Arrival, router: LocalRouter): Verdict | undefined {
  const [[original], [target]] = [tlvsOf(request.tlvs, 'original'), tlvsOf(request.tlvs, 'target')];
  const bits = arrival.header?.bits ?? (original && poppedBits(arrival, original));
  if (!bits) return faultOf(request);
  if (target) {
    // By position, so that a packet that was forwarded into another set is still answered.
    const positions = new Set(target.bfrIds.map((bfrId) => bfrId % target.bsl));
    if (!bits.bfrIds.some((bfrId) => positions.has(bfrId % bits.bsl))) return undefined;
  }
  if (original && !isSameSet(original, bits)) return { returnCode: RETURN_CODE.setMismatch };
  return (
    faultOf(request) ?? checkMappings(request, arrival, bits, router) ?? forwardingOf(arrival, bits, router)
  );
}

/** An empty BitString tells the initiator that the BIER header was popped. */
function incomingOf({ header }: Arrival, tlvs: readonly Tlv[]): Tlv[] {
  if (header) return [{ type: 'incoming', ...header.bits }];
  return tlvsOf(tlvs, 'original')
    .slice(0, 1)
    .map((original) => ({ ...original, type: 'incoming', bfrIds: [] }));
}

function mappingTlvs(mappings: readonly DownstreamMapping[]): Tlv[] {
  let room = MAX_MAPPING_BYTES;
  const tlvs = mappings.map((mapping): Tlv => ({ type: 'downstream-mapping', ...mapping }));
  return tlvs.filter((tlv) => (room -= encodeTlv(tlv).length) >= 0);
}

function reply(request: Echo, verdict: Verdict, arrival: Arrival, context: ResponderContext): Answer {
  const { returnCode, mappings = [], offset } = verdict;
  const { router, interfaceAddress, unixMs } = context;
  const isOverBier = arrival.bfirId !== undefined && request.replyMode === REPLY_MODE.bier;
  const to = isOverBier ? undefined : (tlvsOf(request.tlvs, 'reply-to')[0]?.address ?? arrival.source);
  const tlvs: Tlv[] = [];
  if (isFromBfer(returnCode)) tlvs.push({ type: 'responder-bfer', bfrId: arrival.subDomain.bfrId ?? 0 });
  // Over BIER, no IP source names the responder.
  if (returnCode !== RETURN_CODE.onlyBfer || !to)
    tlvs.push({ type: 'responder-bfr', address: router.prefix });
  tlvs.push(...incomingOf(arrival, request.tlvs), { type: 'upstream-interface', address: interfaceAddress });
  tlvs.push(...mappingTlvs(mappings));
  if (offset !== undefined && request.form === 'ping-28') {
    tlvs.push({ type: 'erroneous-request', offset, request: arrival.message.subarray(0, QUOTED_BYTES) });
  }
  const received = ntpTimestamp(unixMs);
  const message = encodeEcho({
    ...request,
    type: 'reply',
    returnCode,
    receivedFormat: TIME_FORMAT.ntp,
    received,
    tlvs,
  });
  return { to, returnCode, message };
}

function wantsReply({ type, replyMode }: EchoHeader): boolean {
  if (type !== 'request') throw new MalformedError('the message is not a request');
  return replyMode === REPLY_MODE.udp || replyMode === REPLY_MODE.bier;
}

/** Undefined if no reply is due. Throws MalformedError if the request is too damaged to be answered. */
export function respond(arrival: Arrival, context: ResponderContext): Answer | undefined {
  let request: Echo;
  try {
    request = decodeEcho(arrival.message);
  } catch (error) {
    if (!(error instanceof MalformedEcho) || !wantsReply(error.header)) throw error;
    const verdict = { returnCode: RETURN_CODE.malformed, offset: error.offset };
    return reply({ ...error.header, tlvs: [] }, verdict, arrival, context);
  }
  const verdict = wantsReply(request) ? verdictOf(request, arrival, context.router) : undefined;
  return verdict && reply(request, verdict, arrival, context);
}
