// In the RFC 8296 encapsulations a packet has no outer source. Its sub-domain, upstream-assigned label and
// BFIR-id identify the root instead (RFC 8556 §2). They are packed into an address in the discard prefix
// 100::/64, so that one table holds all roots. The BPF programs build the same address.
import { type Address, addressBytes, addressFromBytes, type Prefix } from '../net/address.js';

const DISCARD_PREFIX = 0x100n << 48n;
const HAS_LABEL = 1 << 20;

/** The prefix of all addresses that `labelRoot` builds. */
export const LABEL_ROOTS: Prefix = { address: '100::', length: 64 };

export interface LabelRoot {
  readonly subDomain: number;
  readonly label?: number;
  /** 0 once the penultimate hop has popped the header. */
  readonly bfirId: number;
}

export function labelRoot({ subDomain, label, bfirId }: LabelRoot): Address {
  const bytes = Buffer.alloc(16);
  bytes.writeBigUInt64BE(DISCARD_PREFIX);
  bytes.writeUInt16BE(subDomain, 8);
  bytes.writeUInt32BE(label === undefined ? 0 : HAS_LABEL | label, 10);
  bytes.writeUInt16BE(bfirId, 14);
  return addressFromBytes(bytes);
}

/** The prefix that matches a label, or the absence of one, from any BFIR. */
export function everyLabelRoot(subDomain: number, label?: number): Prefix {
  return { address: labelRoot({ subDomain, label, bfirId: 0 }), length: 112 };
}

/** Undefined for a real outer source. */
export function parseLabelRoot(root: Address): LabelRoot | undefined {
  const bytes = addressBytes(root);
  if (bytes.length < 16 || bytes.readBigUInt64BE() !== DISCARD_PREFIX) return undefined;
  const label = bytes.readUInt32BE(10);
  return {
    subDomain: bytes.readUInt16BE(8),
    label: label & HAS_LABEL ? label - HAS_LABEL : undefined,
    bfirId: bytes.readUInt16BE(14),
  };
}

/** A root for display: an outer source as its address, and a label root in words. */
export function describeRoot(root: Address): string {
  const labelled = parseLabelRoot(root);
  if (!labelled) return root;
  const sender = labelled.bfirId === 0 ? 'any router' : `BFR-id ${labelled.bfirId}`;
  return labelled.label === undefined ? sender : `label ${labelled.label} of ${sender}`;
}

/** As `describeRoot`, worded to fit within a sentence. */
export function nameRoot(root: Address): string {
  return parseLabelRoot(root) ? describeRoot(root) : `the outer source ${root}`;
}
