import type { BierAttribute } from '../../bgp/attributes.js';
import { CarriedAttributes, type WireAttributes } from '../../bgp/codec/carried.js';
import { AttributeCode, MessageType } from '../../bgp/codec/codes.js';
import { decodeUpdate, type Update } from '../../bgp/codec/decode-update.js';
import { split } from '../../bgp/codec/fields.js';
import {
  decodeNotification,
  decodeRouteRefresh,
  HEADER_LENGTH,
  MAX_MESSAGE_LENGTH,
  MessageStream,
} from '../../bgp/codec/message.js';
import { describeNotification } from '../../bgp/codec/notification.js';
import { decodeOpen } from '../../bgp/codec/open.js';
import { nlriKey } from '../../bgp/nlri.js';
import { MalformedError } from '../../net/bytes.js';
import type { Fields, Frame } from '../frame.js';
import { type BgpStream, messageLength, type Segment } from './bgp-streams.js';

const TYPE_NAMES = ['open', 'update', 'notification', 'keepalive', 'route-refresh'];

/** The two directions of a connection, the message's own first. Either may be missing from the capture. */
type Session = readonly [own?: BgpStream, other?: BgpStream];

/** Without the OPENs the width of AS numbers is unknown, so the width that gives fewer errors is used. */
function decodeUpdateOf(frame: Frame, body: Buffer, session: Session): Update {
  const carried = new CarriedAttributes(frame.context.codePoints.bgp);
  const decode = (fourByteAs: boolean): Update =>
    decodeUpdate(body, { fourByteAs, external: false, carried });
  const offers = [session[0]?.offersFourByteAs, session[1]?.offersFourByteAs];
  if (offers.includes(false) || !offers.includes(undefined)) return decode(!offers.includes(false));
  const wide = decode(true);
  const narrow = wide.problems.length > 0 ? decode(false) : wide;
  return narrow.problems.length < wide.problems.length ? narrow : wide;
}

function learnBiftIds({ context }: Frame, route: string, bier: BierAttribute): void {
  for (const { subDomain, encapsulations } of bier.subDomains) {
    for (const { type, bslCode, maxSi, firstBiftId: first } of encapsulations) {
      const range = { subDomain, bsl: 32 << bslCode, maxSi, first };
      context.biftIds.learn(type === 'mpls' ? type : 'ethernet', route, range);
    }
  }
}

function pathFields({ carried, ...attributes }: WireAttributes): Fields {
  const large = carried.find(({ code }) => code === AttributeCode.largeCommunities);
  return {
    ...attributes,
    // A nested list is a set.
    asPath: attributes.asPath?.flatMap<unknown>(({ type, numbers }) =>
      type === 'set' ? [numbers] : numbers,
    ),
    communities: attributes.communities?.map((word) => `${word >>> 16}:${word & 0xffff}`),
    largeCommunities:
      large && split(large.value, 12).map((each) => [0, 4, 8].map((at) => each.readUInt32BE(at)).join(':')),
  };
}

function updateFields(frame: Frame, { routes, problems, skipped }: Update): Fields {
  for (const { text, action } of problems) frame.mark(`${text} (${action})`);
  const announced: Fields[] = [];
  const withdrawn: Fields[] = [];
  for (const { family, nlris, attributes } of routes.filter(({ nlris }) => nlris.length > 0)) {
    const rows = nlris.map((nlri) => ({
      route: nlriKey(nlri),
      label: attributes && nlri.type === 'vpn' ? nlri.label : undefined,
    }));
    if (attributes) announced.push({ family, routes: rows, ...pathFields(attributes) });
    else withdrawn.push({ family, routes: rows });
    if (attributes?.bier && rows[0]) learnBiftIds(frame, rows[0].route, attributes.bier);
  }
  // RFC 4724 §2.
  const isEnd = announced.length + withdrawn.length + problems.length + skipped === 0;
  const endOfRib = isEnd ? (routes[0]?.family ?? 'ipv4-unicast') : undefined;
  return { withdrawn, announced, endOfRib, unknownRoutes: skipped || undefined };
}

function bodyFields(frame: Frame, type: number, message: Buffer, session: Session): Fields {
  // This checks the type and the length. Other routers may agree on longer messages (RFC 8654).
  if (message.length <= MAX_MESSAGE_LENGTH) new MessageStream().push(message).next();
  const body = message.subarray(HEADER_LENGTH);
  switch (type) {
    case MessageType.open: {
      const open = decodeOpen(body);
      if (session[0]) session[0].offersFourByteAs = open.fourByteAs;
      return { ...open };
    }
    case MessageType.update:
      return updateFields(frame, decodeUpdateOf(frame, body, session));
    case MessageType.notification: {
      const notification = decodeNotification(body);
      const { code, subcode, data } = notification;
      return {
        reason: describeNotification(notification),
        code,
        subcode,
        data: data.length ? data : undefined,
      };
    }
    case MessageType.routeRefresh:
      return { family: decodeRouteRefresh(body) };
    default:
      return {};
  }
}

function messageFields(frame: Frame, message: Buffer, session: Session): Fields {
  const type = message.readUInt8(HEADER_LENGTH - 1);
  return {
    type: TYPE_NAMES[type - 1] ?? `type ${type}`,
    ...frame.attempt(() => bodyFields(frame, type, message, session)),
  };
}

/** A message is shown in the frame that completes it. Returns true if the segment is a retransmission. */
export function readBgpSegment(
  frame: Frame,
  [from, to]: readonly [string, string],
  segment: Segment,
): boolean {
  const { bgpStreams } = frame.context;
  const stream = bgpStreams.of(from, to, segment);
  const { messages, newBytes, lostSync } = stream.add(segment);
  if (newBytes === 0) return segment.bytes.length > 0;
  const fields = frame.enter('bgp');
  if (lostSync) frame.mark('a message does not start with a header');
  const session: Session = [stream, bgpStreams.find(to, from)];
  fields.messages = messages.map((message) => messageFields(frame, message, session));
  if (messages.length === 0) fields.partial = true;
  return false;
}

export function readLoneBgpMessage(frame: Frame, bytes: Buffer): void {
  const fields = frame.enter('bgp');
  if (messageLength(bytes) !== bytes.length) throw new MalformedError('the line is not one whole message');
  fields.messages = [messageFields(frame, bytes, [])];
}
