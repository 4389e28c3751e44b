// What MVPN routes say of their tunnel: the PMSI tunnel, and the outer source as a Prefix-SID or an MSID.
import { addressBytes, addressFromBytes } from '../../net/address.js';
import { ByteReader, ByteWriter } from '../../net/bytes.js';
import { TunnelType, type Msid, type PmsiTunnel, type ServiceSid } from '../attributes.js';
import { exactly, readLastAddress, readTlvs, writeTlvs } from './fields.js';

const L3_SERVICE = 5;
const SID_INFORMATION = 1;
const STRUCTURE = 1;

/** RFC 6514 §5 and RFC 8556 §2. */
export function decodePmsiTunnel(bytes: Buffer): PmsiTunnel {
  const reader = new ByteReader(bytes);
  const tunnel = { flags: reader.u8(), tunnelType: reader.u8(), label: reader.u24() >> 4 };
  if (tunnel.tunnelType !== TunnelType.bier) return tunnel;
  return {
    ...tunnel,
    bier: { subDomain: reader.u8(), bfrId: reader.u16(), prefix: readLastAddress(reader) },
  };
}

export function encodePmsiTunnel({ flags, tunnelType, label, bier }: PmsiTunnel): Buffer {
  const writer = new ByteWriter()
    .u8(flags)
    .u8(tunnelType)
    .u24(label << 4);
  if (bier) writer.u8(bier.subDomain).u16(bier.bfrId).bytes(addressBytes(bier.prefix));
  return writer.finish();
}

/** The value of the first TLV of a type. */
function find(bytes: Buffer, wanted: number): Buffer | undefined {
  return readTlvs(bytes, 1).find(({ type }) => type === wanted)?.value;
}

/** A reader of the first TLV of a type, placed after its reserved byte. */
function open(bytes: Buffer, wanted: number): ByteReader | undefined {
  const value = find(bytes, wanted);
  const reader = value && new ByteReader(value);
  reader?.u8();
  return reader;
}

function wrap(type: number, ...parts: Buffer[]): Buffer {
  return writeTlvs([{ type, value: Buffer.concat([Buffer.of(0), ...parts]) }], 1);
}

/** RFC 9252 §2 and §3. Undefined if the attribute serves another purpose. */
export function decodeServiceSid(bytes: Buffer): ServiceSid | undefined {
  const service = open(bytes, L3_SERVICE);
  const sid = service && open(service.rest(), SID_INFORMATION);
  if (!sid) return undefined;
  const address = addressFromBytes(sid.bytes(16));
  const behavior = sid.bytes(4).readUInt16BE(1);
  const structure = find(sid.rest(), STRUCTURE);
  return { address, behavior, ...(structure && { transpositionLength: exactly(structure, 6).readUInt8(4) }) };
}

export function encodeServiceSid({ address, behavior }: ServiceSid): Buffer {
  const tail = new ByteWriter().u8(0).u16(behavior).u8(0).finish();
  return wrap(L3_SERVICE, wrap(SID_INFORMATION, addressBytes(address), tail));
}

export function decodeMsid(bytes: Buffer, subTlv: number): Msid | undefined {
  const msid = open(bytes, subTlv);
  if (!msid) return undefined;
  const address = addressFromBytes(msid.bytes(16));
  const lengths = open(msid.rest(), STRUCTURE);
  return { address, ...(lengths && { structure: { prefixLength: lengths.u8(), idLength: lengths.u8() } }) };
}

export function encodeMsid({ address, structure }: Msid, subTlv: number): Buffer {
  const lengths = structure
    ? [wrap(STRUCTURE, Buffer.of(structure.prefixLength, structure.idLength, 0, 0))]
    : [];
  return wrap(subTlv, addressBytes(address), ...lengths);
}
