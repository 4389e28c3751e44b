// The fixed headers of ISO 10589 §9. TLVs stay raw here; hello.ts, snp.ts and lsp-content.ts read them.
import type { IsisLevel } from '../../../config/sections/isis.js';
import { ByteReader, ByteWriter, MalformedError } from '../../../net/bytes.js';
import { DISCRIMINATOR, PDU } from './code-points.js';
import { idBytes, readLspId, readNodeId, readSystemId } from './ids.js';
import type { LspId, NodeId, SystemId } from './ids.js';
import { decodeTlvs, encodeTlvs, type Tlv } from './tlv.js';

interface HelloHeader {
  readonly levels: readonly IsisLevel[];
  readonly source: SystemId;
  /** Seconds. */
  readonly holdingTime: number;
  readonly tlvs: readonly Tlv[];
}

export interface LanHello extends HelloHeader {
  readonly kind: 'lan-hello';
  readonly level: IsisLevel;
  readonly priority: number;
  readonly lanId: NodeId;
}

export interface P2pHello extends HelloHeader {
  readonly kind: 'p2p-hello';
  readonly circuitId: number;
}

/** What tells one version of an LSP from another. */
export interface LspSummary {
  readonly id: LspId;
  /** Seconds left; 0 in a purge. */
  readonly lifetime: number;
  readonly sequence: number;
  readonly checksum: number;
}

export interface Lsp extends LspSummary {
  readonly kind: 'lsp';
  readonly level: IsisLevel;
  /** LSP_FLAG bits. */
  readonly flags: number;
  readonly tlvs: readonly Tlv[];
}

interface SnpHeader {
  readonly level: IsisLevel;
  readonly source: NodeId;
  readonly tlvs: readonly Tlv[];
}

export interface Csnp extends SnpHeader {
  readonly kind: 'csnp';
  readonly start: LspId;
  readonly end: LspId;
}

export interface Psnp extends SnpHeader {
  readonly kind: 'psnp';
}

export type Hello = LanHello | P2pHello;
export type Snp = Csnp | Psnp;
export type Pdu = Hello | Lsp | Snp;

export const LSP_FLAG = { attached: 0x08, overload: 0x04, level1Router: 0x01, level2Router: 0x03 } as const;
export const HEADER_SIZE = { 'lan-hello': 27, 'p2p-hello': 20, lsp: 27, csnp: 33, psnp: 17 } as const;
export const LSP_OFFSET = { lifetime: 10, id: 12, checksum: 24 } as const;

const CIRCUIT_TYPES: readonly (readonly IsisLevel[])[] = [[], [1], [2], [1, 2]];

const PDU_TYPES = new Map<number, readonly [Pdu['kind'], IsisLevel]>([[PDU.p2pHello, ['p2p-hello', 1]]]);
for (const level of [1, 2] as const) {
  PDU_TYPES.set(PDU.lanHello[level], ['lan-hello', level]);
  for (const kind of ['lsp', 'csnp', 'psnp'] as const) PDU_TYPES.set(PDU[kind][level], [kind, level]);
}

function readCommonHeader(reader: ByteReader): readonly [Pdu['kind'], IsisLevel] {
  const [discriminator, headerSize, extension, idLength, type = 0, version, , maxAreas] = reader.bytes(8);
  if (discriminator !== DISCRIMINATOR) throw new MalformedError('not IS-IS');
  if (extension !== 1 || version !== 1) throw new MalformedError('the version is not 1');
  // In both fields 0 stands for the default value.
  if (idLength !== 0 && idLength !== 6) throw new MalformedError(`system ids of length ${idLength}, not 6`);
  if (maxAreas !== 0 && maxAreas !== 3) throw new MalformedError(`at most ${maxAreas} areas, not 3`);
  const known = PDU_TYPES.get(type & 0x1f);
  if (!known) throw new MalformedError(`unknown PDU type ${type & 0x1f}`);
  if (headerSize !== HEADER_SIZE[known[0]]) throw new MalformedError(`a header length of ${headerSize}`);
  return known;
}

/** Throws MalformedError. `bytes` is the PDU without whatever follows it in the frame. */
export function decodePdu(input: Buffer): { pdu: Pdu; bytes: Buffer } {
  const reader = new ByteReader(input);
  const [kind, level] = readCommonHeader(reader);
  let bytes = input;
  const readTlvsByLength = (): Tlv[] => {
    const length = reader.u16();
    if (length < HEADER_SIZE[kind] || length > input.length) {
      throw new MalformedError(`a PDU length of ${length} in ${input.length} bytes`);
    }
    bytes = input.subarray(0, length);
    return decodeTlvs(bytes.subarray(HEADER_SIZE[kind]));
  };
  const readHello = (): HelloHeader => {
    const levels = CIRCUIT_TYPES[reader.u8() & 3];
    if (!levels?.length) throw new MalformedError('circuit type 0');
    return { levels, source: readSystemId(reader), holdingTime: reader.u16(), tlvs: readTlvsByLength() };
  };
  const readSnp = (): SnpHeader => ({ level, tlvs: readTlvsByLength(), source: readNodeId(reader) });
  const read = (): Pdu => {
    switch (kind) {
      case 'lan-hello':
        return { kind, level, ...readHello(), priority: reader.u8() & 0x7f, lanId: readNodeId(reader) };
      case 'p2p-hello':
        return { kind, ...readHello(), circuitId: reader.u8() };
      case 'lsp':
        return { kind, level, tlvs: readTlvsByLength(), ...readLspSummary(reader), flags: reader.u8() };
      case 'csnp':
        return { kind, ...readSnp(), start: readLspId(reader), end: readLspId(reader) };
      case 'psnp':
        return { kind, ...readSnp() };
    }
  };
  const pdu = read();
  return { pdu, bytes };
}

export function readLspSummary(reader: ByteReader): LspSummary {
  return { lifetime: reader.u16(), id: readLspId(reader), sequence: reader.u32(), checksum: reader.u16() };
}

export function writeLspSummary(writer: ByteWriter, lsp: LspSummary): ByteWriter {
  return writer.u16(lsp.lifetime).bytes(idBytes(lsp.id)).u32(lsp.sequence).u16(lsp.checksum);
}

function typeOf(pdu: Pdu): number {
  if (pdu.kind === 'p2p-hello') return PDU.p2pHello;
  return PDU[pdu.kind === 'lan-hello' ? 'lanHello' : pdu.kind][pdu.level];
}

/** Writes the fields as given. `seal` adds authentication and an LSP's checksum. */
export function encodePdu(pdu: Pdu): Buffer {
  const body = encodeTlvs(pdu.tlvs);
  const length = HEADER_SIZE[pdu.kind] + body.length;
  const writer = new ByteWriter();
  writer.bytes(Uint8Array.of(DISCRIMINATOR, HEADER_SIZE[pdu.kind], 1, 0, typeOf(pdu), 1, 0, 0));
  switch (pdu.kind) {
    case 'lan-hello':
    case 'p2p-hello':
      writer.u8(pdu.levels.reduce<number>((bits, level) => bits | level, 0));
      writer.bytes(idBytes(pdu.source)).u16(pdu.holdingTime).u16(length);
      if (pdu.kind === 'p2p-hello') writer.u8(pdu.circuitId);
      else writer.u8(pdu.priority).bytes(idBytes(pdu.lanId));
      break;
    case 'lsp':
      writeLspSummary(writer.u16(length), pdu).u8(pdu.flags);
      break;
    case 'csnp':
    case 'psnp':
      writer.u16(length).bytes(idBytes(pdu.source));
      if (pdu.kind === 'csnp') writer.bytes(idBytes(pdu.start)).bytes(idBytes(pdu.end));
  }
  return Buffer.concat([writer.finish(), body]);
}
