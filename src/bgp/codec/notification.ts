import { MalformedError } from '../../net/bytes.js';

/** Code and subcode, from RFC 4271 §4.5, RFC 4486, RFC 6608 and RFC 9687. */
const REASONS = {
  'connection not synchronized': [1, 1],
  'bad message length': [1, 2],
  'bad message type': [1, 3],
  'malformed OPEN': [2, 0],
  'unsupported version': [2, 1],
  'bad peer AS': [2, 2],
  'bad BGP identifier': [2, 3],
  'unsupported optional parameter': [2, 4],
  'unacceptable hold time': [2, 6],
  'unsupported capability': [2, 7],
  'malformed attribute list': [3, 1],
  'unrecognized well-known attribute': [3, 2],
  'optional attribute error': [3, 9],
  'invalid network field': [3, 10],
  'hold timer expired': [4, 0],
  'unexpected message in OpenSent': [5, 1],
  'unexpected message in OpenConfirm': [5, 2],
  'unexpected message in Established': [5, 3],
  'prefix limit reached': [6, 1],
  'administrative shutdown': [6, 2],
  'peer de-configured': [6, 3],
  'administrative reset': [6, 4],
  'connection rejected': [6, 5],
  'configuration change': [6, 6],
  'connection collision': [6, 7],
  'out of resources': [6, 8],
  'send hold timer expired': [8, 0],
} as const;

export type Reason = keyof typeof REASONS;

export interface Notification {
  readonly code: number;
  readonly subcode: number;
  readonly data: Buffer;
}

export function notification(reason: Reason, data: Buffer = Buffer.alloc(0)): Notification {
  const [code, subcode] = REASONS[reason];
  return { code, subcode, data };
}

export function describeNotification({ code, subcode }: Notification): string {
  const known = Object.entries(REASONS).find(([, codes]) => codes[0] === code && codes[1] === subcode);
  return `${known?.[0] ?? 'error'} (${code}/${subcode})`;
}

/** Input that ends the session. */
export class SessionError extends MalformedError {
  readonly notification: Notification;

  constructor(reason: Reason, data?: Buffer) {
    super(reason);
    this.notification = notification(reason, data);
  }
}

/** Runs a decoder whose failure must end the session. */
export function fatalIfMalformed<T>(reason: Reason, decode: () => T): T {
  try {
    return decode();
  } catch (error) {
    throw error instanceof MalformedError && !(error instanceof SessionError)
      ? new SessionError(reason)
      : error;
  }
}
