// The messages by which a root and its leaves agree on what VPN its packets carry. Each is an IGMPv3 report without
// records, whatever families the VPN has.
import { DEFAULT_EXTENSION_TYPES } from '../../../config/sections/bmld.js';
import { addressBytes, addressFromBytes, UNSPECIFIED, type Address } from '../../../net/address.js';
import { ByteReader, ByteWriter, MalformedError } from '../../../net/bytes.js';
import { encodeIpPacket, type IpPacket } from '../../../net/ip-packet.js';
import { decodeMessage, encodeMessage } from '../../igmp-mld/messages.js';
import { decodeIdentity, encodeIdentity, type NodeIdentity } from '../extensions.js';
import { decodeSubTlvs, encodeSubTlvs, type SubTlvs } from '../sub-tlvs.js';

/** The data plane passes IGMP for this group to the daemon, from any root. */
export const NAMES_GROUP = '239.255.98.0';

const { bierExtensionType, networkExtensionType } = DEFAULT_EXTENSION_TYPES;
const TTL = 64;
const IS_WITHHELD = 1;

/** What selects the instance at a leaf: an outer source, the first of two labels, or null for no label. */
export type Selector = Address | number | null;

export interface NamedSelector {
  readonly selector: Selector;
  readonly vpn: string;
}

export interface Announcement extends NamedSelector {
  readonly kind: 'announce';
  /** The root sends this leaf nothing of the VPN until the leaf agrees. */
  readonly isWithheld: boolean;
}

export interface Answer extends NamedSelector {
  readonly kind: 'answer';
  readonly incarnation: number;
  /** The other VPN that the leaf has for the selector. */
  readonly takenFor?: string;
}

export type NameMessage =
  | Announcement
  | Answer
  | (NamedSelector & { readonly kind: 'withdraw' })
  /** A daemon has started. `incarnation` distinguishes it from earlier ones. */
  | { readonly kind: 'hello'; readonly incarnation: number }
  /** A daemon stops, and so does its forwarding. */
  | { readonly kind: 'goodbye' };

function withSelector(writer: ByteWriter, selector: Selector): Buffer {
  if (typeof selector === 'number') writer.u24(selector);
  else if (selector !== null) writer.bytes(addressBytes(selector));
  return writer.finish();
}

function readNamedSelector(reader: ByteReader, { vpn }: SubTlvs): NamedSelector {
  if (!vpn) throw new MalformedError('the message names no VPN');
  const value = reader.rest();
  const named = (selector: Selector): NamedSelector => ({ selector, vpn: vpn.toString('latin1') });
  if (value.length === 0) return named(null);
  if (value.length === 16) return named(addressFromBytes(value));
  if (value.length === 3 && value.readUIntBE(0, 3) < 0xfffff) return named(value.readUIntBE(0, 3));
  throw new MalformedError('the message holds neither an outer source nor a label');
}

function subTlvsOf(message: NameMessage): SubTlvs {
  const writer = new ByteWriter();
  if (message.kind === 'goodbye') return { goodbye: writer.finish() };
  if (message.kind === 'hello') return { hello: writer.u32(message.incarnation).finish() };
  if (message.kind === 'announce') writer.u8(message.isWithheld ? IS_WITHHELD : 0);
  if (message.kind === 'answer') writer.u32(message.incarnation);
  const takenFor = message.kind === 'answer' ? message.takenFor : undefined;
  return {
    vpn: Buffer.from(message.vpn, 'latin1'),
    [message.kind]: withSelector(writer, message.selector),
    'taken-for': takenFor === undefined ? undefined : Buffer.from(takenFor, 'latin1'),
  };
}

/** Undefined for none of these kinds. Throws MalformedError. */
export function nameMessageOf(values: SubTlvs): NameMessage | undefined {
  const { announce, answer, withdraw, hello, goodbye } = values;
  const reader = new ByteReader(announce ?? answer ?? withdraw ?? hello ?? Buffer.alloc(0));
  if (announce) {
    const isWithheld = (reader.u8() & IS_WITHHELD) !== 0;
    return { kind: 'announce', isWithheld, ...readNamedSelector(reader, values) };
  }
  if (answer) {
    const takenFor = values['taken-for']?.toString('latin1');
    return { kind: 'answer', incarnation: reader.u32(), ...readNamedSelector(reader, values), takenFor };
  }
  if (withdraw) return { kind: 'withdraw', ...readNamedSelector(reader, values) };
  if (hello) return { kind: 'hello', incarnation: reader.u32() };
  return goodbye && { kind: 'goodbye' };
}

export function encodeNamePacket(sender: NodeIdentity, message: NameMessage): Buffer {
  const extensions = [
    { type: bierExtensionType, value: encodeIdentity(sender) },
    { type: networkExtensionType, value: encodeSubTlvs(subTlvsOf(message)) },
  ];
  const header = { source: UNSPECIFIED[4], destination: NAMES_GROUP, ttl: TTL };
  return encodeIpPacket(encodeMessage({ kind: 'report', records: [], extensions }, header));
}

/** Undefined for any other message. Throws MalformedError. */
export function decodeNamePacket(
  packet: IpPacket,
): { sender: NodeIdentity; message: NameMessage } | undefined {
  const report = decodeMessage(packet);
  if (report?.kind !== 'report') return undefined;
  const signature = report.extensions.find(({ type }) => type === bierExtensionType);
  const message = nameMessageOf(decodeSubTlvs(report.extensions, networkExtensionType));
  return signature && message && { sender: decodeIdentity(signature.value), message };
}
