// The LSP entries of sequence number PDUs.
import { ByteWriter } from '../../../net/bytes.js';
import { TLV } from './code-points.js';
import { type LspSummary, readLspSummary, writeLspSummary } from './pdu.js';
import { entriesOf, listTlvs, type Tlv } from './tlv.js';

const ENTRY_SIZE = 16;
const ENTRIES_PER_TLV = 15;

/** Throws MalformedError. */
export function decodeLspEntries(tlvs: readonly Tlv[]): LspSummary[] {
  return entriesOf(tlvs, TLV.lspEntries, readLspSummary);
}

export function encodeLspEntries(entries: readonly LspSummary[]): Tlv[] {
  const encoded = entries.map((entry) => writeLspSummary(new ByteWriter(), entry).finish());
  return listTlvs(TLV.lspEntries, encoded);
}

/** How many entries fit in `room` bytes of full TLVs. */
export function entriesThatFit(room: number): number {
  return ENTRIES_PER_TLV * Math.floor(room / (2 + ENTRIES_PER_TLV * ENTRY_SIZE));
}
