import type { Address } from '../../net/address.js';
import { ECHO_DESTINATION, meaningOf, REPLY_MODE, TIME_FORMAT } from '../../oam/code-points.js';
import { decodeEcho, type EchoHeader, MalformedEcho, type Timestamp } from '../../oam/echo.js';
import type { Fields, Frame } from '../frame.js';

const VERSION = 1;

/** The port alone does not identify an echo, because Linux also hands it out as an ephemeral source port. */
export function isEcho(destination: Address, payload: Buffer): boolean {
  return destination === ECHO_DESTINATION || payload[0] === VERSION << 4;
}

/** Seconds since the format's epoch: 1900 for NTP, 1970 for PTP. */
function secondsOf([seconds, fraction]: Timestamp, format: number): string | undefined {
  if (seconds === 0 && fraction === 0) return undefined;
  const nanoseconds = format === TIME_FORMAT.ptp ? fraction : Math.floor((fraction / 2 ** 32) * 1e9);
  return `${seconds}.${String(nanoseconds).padStart(9, '0')}`;
}

function headerFields(header: EchoHeader): Fields {
  const { type, form, returnCode, handle, sequence, replyMode } = header;
  return {
    type,
    returnCode,
    meaning: type === 'reply' ? meaningOf(returnCode) : undefined,
    handle,
    sequence,
    replyMode: Object.entries(REPLY_MODE).find(([, code]) => code === replyMode)?.[0] ?? String(replyMode),
    form,
    sent: secondsOf(header.sent, header.sentFormat),
    received: secondsOf(header.received, header.receivedFormat),
  };
}

export function readEcho(frame: Frame, bytes: Buffer): void {
  const fields = frame.enter('echo');
  try {
    const echo = decodeEcho(bytes);
    Object.assign(fields, headerFields(echo), { tlvs: echo.tlvs });
  } catch (error) {
    if (error instanceof MalformedEcho) Object.assign(fields, headerFields(error.header));
    throw error;
  }
}
