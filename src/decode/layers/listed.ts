// The messages between listed routers. Nonces are left out, since they guard a session.
import { decodeMessage, MAGIC } from '../../underlay/listed/messages.js';
import type { Frame } from '../frame.js';

/** Does nothing with another protocol's bytes: neither the port nor the EtherType is bierd's alone. */
export function readListed(frame: Frame, bytes: Buffer): void {
  if (bytes.length < 4 || bytes.readUInt32BE() !== MAGIC) return;
  const fields = frame.enter('routers');
  const message = decodeMessage(bytes);
  fields.type = message.type;
  if (message.type === 'hello')
    Object.assign(fields, {
      holdMs: message.holdMs,
      restarting: message.isRestarting,
      hearsPeer: message.yours !== 0,
    });
  if (message.type === 'query') Object.assign(fields, { subDomain: message.subDomain, first: message.first });
  if (message.type === 'table') Object.assign(fields, { rows: message.rows.length, total: message.total });
  if ('description' in message) Object.assign(fields, message.description);
}
