// The Fletcher checksum of ISO 8473. It leaves out the lifetime, which changes on the way.
import { LSP_OFFSET } from './pdu.js';

function sums(lsp: Buffer): [number, number] {
  let first = 0;
  let second = 0;
  for (let offset: number = LSP_OFFSET.id; offset < lsp.length; offset++) {
    first += lsp[offset] ?? 0;
    second += first;
  }
  return [first % 255, second % 255];
}

export function hasValidChecksum(lsp: Buffer): boolean {
  return lsp.readUInt16BE(LSP_OFFSET.checksum) !== 0 && sums(lsp).every((sum) => sum === 0);
}

export function writeChecksum(lsp: Buffer): void {
  lsp.writeUInt16BE(0, LSP_OFFSET.checksum);
  const [first, second] = sums(lsp);
  const following = lsp.length - LSP_OFFSET.checksum - 1;
  const nonZeroByte = (value: number): number => ((value % 255) + 255) % 255 || 255;
  lsp[LSP_OFFSET.checksum] = nonZeroByte(following * first - second);
  lsp[LSP_OFFSET.checksum + 1] = nonZeroByte(second - (following + 1) * first);
}
