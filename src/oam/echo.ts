// The echo request and reply (draft-ietf-bier-ping §3), in the three layouts that its revisions describe.
import { ByteReader, ByteWriter, MalformedError } from '../net/bytes.js';
import { decodeTlv, encodeTlv, type Tlv } from './tlvs.js';

/** Revision 7 shows its header both with and without a length word. */
export type EchoForm = 'ping-07' | 'ping-07-with-length' | 'ping-28';

/** Seconds, then a binary fraction in NTP's format, or nanoseconds in PTP's. */
export type Timestamp = readonly [seconds: number, fraction: number];

export interface EchoHeader {
  readonly form: EchoForm;
  readonly type: 'request' | 'reply';
  readonly sentFormat: number;
  readonly receivedFormat: number;
  readonly replyMode: number;
  readonly returnCode: number;
  readonly handle: number;
  readonly sequence: number;
  readonly sent: Timestamp;
  readonly received: Timestamp;
}

export interface Echo extends EchoHeader {
  readonly tlvs: readonly Tlv[];
}

/** A message whose header could be read, so that its sender can get an error reply. */
export class MalformedEcho extends MalformedError {
  constructor(
    message: string,
    readonly header: EchoHeader,
    readonly offset: number,
  ) {
    super(message);
  }
}

/** Version 1, the message type and Proto 0. The type's width differs between the revisions. */
const FIRST_WORDS = [
  { word: 0x1010, revision: 7, type: 'request' },
  { word: 0x1020, revision: 7, type: 'reply' },
  { word: 0x1040, revision: 28, type: 'request' },
  { word: 0x1080, revision: 28, type: 'reply' },
] as const;
const LENGTH_OFFSET = 4;
const SECONDS_1900_TO_1970 = 2_208_988_800;

const revisionOf = (form: EchoForm): 7 | 28 => (form === 'ping-28' ? 28 : 7);

export function headerLength(form: EchoForm): number {
  return form === 'ping-07' ? 32 : 36;
}

export function ntpTimestamp(unixMs: number): Timestamp {
  const seconds = Math.floor(unixMs / 1000) + SECONDS_1900_TO_1970;
  return [seconds % 2 ** 32, Math.floor(((unixMs % 1000) / 1000) * 2 ** 32)];
}

export function encodeEcho(echo: Echo): Buffer {
  const tlvs = Buffer.concat(echo.tlvs.map(encodeTlv));
  const first = FIRST_WORDS.find(
    ({ revision, type }) => revision === revisionOf(echo.form) && type === echo.type,
  );
  const writer = new ByteWriter().u16(first?.word ?? 0).u16(0);
  if (echo.form !== 'ping-07') writer.u32(headerLength(echo.form) + tlvs.length);
  writer.u8((echo.sentFormat << 4) | echo.receivedFormat);
  writer.u8(echo.replyMode).u8(echo.returnCode).u8(0);
  for (const word of [echo.handle, echo.sequence, ...echo.sent, ...echo.received]) writer.u32(word);
  return writer.bytes(tlvs).finish();
}

/** Throws MalformedError, which is a MalformedEcho if the fault lies past the header or in its length. */
export function decodeEcho(bytes: Buffer): Echo {
  const reader = new ByteReader(bytes);
  const firstWord = reader.u32() >>> 16;
  const first = FIRST_WORDS.find(({ word }) => word === firstWord);
  if (!first) throw new MalformedError(`0x${firstWord.toString(16)} starts no known echo message`);
  // Without the length word, these bytes hold the timestamp format and the reply mode, which are never 0.
  const hasLength = first.revision === 28 || (bytes[LENGTH_OFFSET] === 0 && bytes[LENGTH_OFFSET + 1] === 0);
  const length = hasLength ? reader.u32() : bytes.length;
  const [formats, replyMode, returnCode] = [reader.u8(), reader.u8(), reader.u16() >> 8];
  const header: EchoHeader = {
    form: first.revision === 28 ? 'ping-28' : hasLength ? 'ping-07-with-length' : 'ping-07',
    type: first.type,
    sentFormat: formats >> 4,
    receivedFormat: formats & 0xf,
    replyMode,
    returnCode,
    handle: reader.u32(),
    sequence: reader.u32(),
    sent: [reader.u32(), reader.u32()],
    received: [reader.u32(), reader.u32()],
  };
  if (length !== bytes.length) {
    throw new MalformedEcho(`a message of ${bytes.length} bytes claims ${length}`, header, LENGTH_OFFSET);
  }
  const tlvs: Tlv[] = [];
  while (reader.remaining > 0) {
    const { offset } = reader;
    try {
      tlvs.push(decodeTlv(reader, first.revision));
    } catch (error) {
      throw error instanceof MalformedError ? new MalformedEcho(error.message, header, offset) : error;
    }
  }
  return { ...header, tlvs };
}
