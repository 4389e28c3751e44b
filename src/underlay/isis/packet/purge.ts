// The TLVs of a purge: who made it (RFC 6232), and what else it may hold (RFC 6233).
import { ByteReader } from '../../../net/bytes.js';
import { TLV } from './code-points.js';
import { idBytes, readSystemId, type SystemId } from './ids.js';
import type { Tlv } from './tlv.js';

const KNOWN: readonly number[] = Object.values(TLV);
const ALLOWED: readonly number[] = [TLV.authentication, TLV.purgeOriginator, TLV.hostname, TLV.instance];

export function purgeOriginatorTlvs(systemId: SystemId, hostname: string): Tlv[] {
  return [
    { type: TLV.purgeOriginator, value: Buffer.concat([Buffer.of(1), idBytes(systemId)]) },
    { type: TLV.hostname, value: Buffer.from(hostname) },
  ];
}

/** The first system id follows their count. */
export function purgeOriginatorOf(tlvs: readonly Tlv[]): SystemId | undefined {
  const value = tlvs.find(({ type }) => type === TLV.purgeOriginator)?.value;
  return value && value.length > 6 ? readSystemId(new ByteReader(value.subarray(1))) : undefined;
}

/** A purge that names its originator cannot be a forged live LSP, so it may hold unknown TLVs (RFC 6233 §3). */
export function arePurgeTlvs(tlvs: readonly Tlv[]): boolean {
  const hasOriginator = purgeOriginatorOf(tlvs) !== undefined;
  return tlvs.every(({ type }) => ALLOWED.includes(type) || (hasOriginator && !KNOWN.includes(type)));
}
