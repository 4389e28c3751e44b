// Identifiers are held as the text that operators read. The text sorts as the bytes do.
import type { ByteReader } from '../../../net/bytes.js';

/** As `0000.0000.0001`. */
export type SystemId = string;
/** A router, as `0000.0000.0001.00`, or one of its pseudonodes. */
export type NodeId = string;
/** A node and a fragment number, as `0000.0000.0001.00-00`. */
export type LspId = string;

export const FIRST_LSP_ID = '0000.0000.0000.00-00';
export const LAST_LSP_ID = 'ffff.ffff.ffff.ff-ff';

const hexByte = (value: number): string => value.toString(16).padStart(2, '0');

export function nodeId(system: SystemId, pseudonode = 0): NodeId {
  return `${system}.${hexByte(pseudonode)}`;
}

export function lspId(node: NodeId, fragment: number): LspId {
  return `${node}-${hexByte(fragment)}`;
}

export function systemOf(id: NodeId): SystemId {
  return id.slice(0, 14);
}

export function nodeOf(id: LspId): NodeId {
  return id.slice(0, 17);
}

export function isPseudonode(id: NodeId): boolean {
  return !id.startsWith('00', 15);
}

export function readSystemId(reader: ByteReader): SystemId {
  const digits = reader.bytes(6).toString('hex');
  return `${digits.slice(0, 4)}.${digits.slice(4, 8)}.${digits.slice(8)}`;
}

export function readNodeId(reader: ByteReader): NodeId {
  return nodeId(readSystemId(reader), reader.u8());
}

export function readLspId(reader: ByteReader): LspId {
  return lspId(readNodeId(reader), reader.u8());
}

/** For a system id, a node id or an LSP id. */
export function idBytes(id: string): Buffer {
  return Buffer.from(id.replace(/[.-]/g, ''), 'hex');
}

export function lspIdAfter(id: LspId): LspId {
  const digits = (idBytes(id).readBigUInt64BE() + 1n).toString(16).padStart(16, '0');
  return digits.replace(/(.{4})(.{4})(.{4})(..)(..)/, '$1.$2.$3.$4-$5');
}

/** `490001` as `49.0001`. */
export function formatArea(area: string): string {
  return [area.slice(0, 2), ...(area.slice(2).match(/.{1,4}/g) ?? [])].join('.');
}
