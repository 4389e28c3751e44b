import { ByteWriter } from '../../net/bytes.js';
import { afiOf, FAMILIES, findFamily, type BgpFamily } from '../families.js';
import { MessageType } from './codes.js';
import { SessionError, type Notification } from './notification.js';

export const HEADER_LENGTH = 19;
export const MAX_MESSAGE_LENGTH = 4096;
const MARKER = Buffer.alloc(16, 0xff);

/** The shortest and longest of each type (RFC 4271 §6.1, RFC 2918 §3). */
const LENGTHS: Readonly<Record<number, readonly [number, number]>> = {
  [MessageType.open]: [29, MAX_MESSAGE_LENGTH],
  [MessageType.update]: [23, MAX_MESSAGE_LENGTH],
  [MessageType.notification]: [21, MAX_MESSAGE_LENGTH],
  [MessageType.keepalive]: [HEADER_LENGTH, HEADER_LENGTH],
  [MessageType.routeRefresh]: [23, MAX_MESSAGE_LENGTH],
};

export interface Message {
  readonly type: number;
  readonly body: Buffer;
}

export function encodeMessage(type: number, ...body: Buffer[]): Buffer {
  const length = body.reduce((sum, part) => sum + part.length, HEADER_LENGTH);
  return Buffer.concat([MARKER, Buffer.of(length >> 8, length & 0xff, type), ...body]);
}

/** Cuts a byte stream into messages. It holds less than one message between calls. */
export class MessageStream {
  private held: Buffer = Buffer.alloc(0);

  *push(bytes: Buffer): Generator<Message> {
    this.held = this.held.length === 0 ? bytes : Buffer.concat([this.held, bytes]);
    while (this.held.length >= HEADER_LENGTH) {
      if (!MARKER.equals(this.held.subarray(0, 16))) throw new SessionError('connection not synchronized');
      const length = this.held.readUInt16BE(16);
      const type = this.held.readUInt8(18);
      const bounds = LENGTHS[type];
      if (!bounds) throw new SessionError('bad message type', Buffer.of(type));
      if (length < bounds[0] || length > bounds[1]) {
        throw new SessionError('bad message length', this.held.subarray(16, 18));
      }
      if (this.held.length < length) return;
      const body = this.held.subarray(HEADER_LENGTH, length);
      this.held = this.held.subarray(length);
      yield { type, body };
    }
  }
}

export const KEEPALIVE = encodeMessage(MessageType.keepalive);

export function encodeNotification({ code, subcode, data }: Notification): Buffer {
  return encodeMessage(MessageType.notification, Buffer.of(code, subcode), data);
}

export function decodeNotification(body: Buffer): Notification {
  return { code: body.readUInt8(0), subcode: body.readUInt8(1), data: body.subarray(2) };
}

/** AFI, a zero byte and SAFI: the multiprotocol capability, and the body of a ROUTE-REFRESH. */
export function encodeFamily(family: BgpFamily): Buffer {
  const { version, safi } = FAMILIES[family];
  return new ByteWriter().u16(afiOf(version)).u16(safi).finish();
}

/** Undefined for an unknown family, and for RFC 7313's markers, which use the zero byte. */
export function decodeRouteRefresh(body: Buffer): BgpFamily | undefined {
  return findFamily(body.readUInt16BE(0), body.readUInt16BE(2));
}
