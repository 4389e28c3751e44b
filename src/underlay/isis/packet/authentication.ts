// HMAC-MD5 (RFC 5304) and the HMAC-SHA family (RFC 5310).
import { createHash, createHmac, timingSafeEqual } from 'node:crypto';
import type { IsisKey } from '../../../config/sections/isis.js';
import { writeChecksum } from './checksum.js';
import { AUTHENTICATION, TLV } from './code-points.js';
import { encodePdu, HEADER_SIZE, LSP_OFFSET, type Pdu } from './pdu.js';
import { arePurgeTlvs } from './purge.js';
import { sizeOfTlvs } from './tlv.js';

const HASHES = {
  'hmac-md5': { name: 'md5', size: 16 },
  'hmac-sha-1': { name: 'sha1', size: 20 },
  'hmac-sha-224': { name: 'sha224', size: 28 },
  'hmac-sha-256': { name: 'sha256', size: 32 },
  'hmac-sha-384': { name: 'sha384', size: 48 },
  'hmac-sha-512': { name: 'sha512', size: 64 },
} as const;

const APAD = Buffer.from('878fe1f3', 'hex');

/** What comes before the digest in the TLV. */
function preamble({ algorithm, id }: IsisKey): Buffer {
  if (algorithm === 'hmac-md5') return Buffer.of(AUTHENTICATION.hmacMd5);
  return Buffer.of(AUTHENTICATION.generic, id >> 8, id & 0xff);
}

function digestOf(kind: Pdu['kind'], bytes: Buffer, digestOffset: number, key: IsisKey): Buffer {
  const { name, size } = HASHES[key.algorithm];
  const isGeneric = key.algorithm !== 'hmac-md5';
  const text = Buffer.from(bytes).fill(isGeneric ? APAD : 0, digestOffset, digestOffset + size);
  if (kind === 'lsp') {
    text.writeUInt16BE(0, LSP_OFFSET.lifetime);
    text.writeUInt16BE(0, LSP_OFFSET.checksum);
  }
  let secret = Buffer.from(key.secret);
  // Plain HMAC shortens only keys longer than a block; RFC 5310 §3.3 those longer than the digest.
  if (isGeneric && secret.length > size) secret = createHash(name).update(secret).digest();
  return createHmac(name, secret).update(text).digest();
}

/** The bytes that `seal` adds to a PDU. */
export function authenticationSize([key]: readonly IsisKey[]): number {
  return key ? 2 + preamble(key).length + HASHES[key.algorithm].size : 0;
}

/** A PDU ready to send: signed with the first key, if any, and with its checksum if it is a live LSP. */
export function seal(pdu: Pdu, [key]: readonly IsisKey[]): Buffer {
  let bytes: Buffer;
  if (key) {
    const value = Buffer.concat([preamble(key), Buffer.alloc(HASHES[key.algorithm].size)]);
    bytes = encodePdu({ ...pdu, tlvs: [{ type: TLV.authentication, value }, ...pdu.tlvs] });
    const offset = HEADER_SIZE[pdu.kind] + 2 + preamble(key).length;
    digestOf(pdu.kind, bytes, offset, key).copy(bytes, offset);
  } else {
    bytes = encodePdu(pdu);
  }
  if (pdu.kind === 'lsp' && pdu.lifetime > 0) writeChecksum(bytes);
  return bytes;
}

/** Why a PDU is not authentic; undefined if it is, or if there are no keys. */
export function authenticationFailure(pdu: Pdu, bytes: Buffer, keys: readonly IsisKey[]): string | undefined {
  if (keys.length === 0) return undefined;
  const index = pdu.tlvs.findIndex(({ type }) => type === TLV.authentication);
  const value = pdu.tlvs[index]?.value;
  if (!value) return 'no authentication';
  // The digest leaves out the lifetime, so anyone could turn a signed LSP into a purge (RFC 5304 §2).
  const isPurge = pdu.kind === 'lsp' && pdu.lifetime === 0;
  if (isPurge && !arePurgeTlvs(pdu.tlvs)) return 'a purge with content';

  const end = HEADER_SIZE[pdu.kind] + sizeOfTlvs(pdu.tlvs.slice(0, index + 1));
  const candidates = keys.filter((key) => {
    return preamble(key).equals(value.subarray(0, -HASHES[key.algorithm].size));
  });
  if (candidates.length === 0) return 'another algorithm or key id';
  const isAuthentic = candidates.some((key) => {
    const offset = end - HASHES[key.algorithm].size;
    return timingSafeEqual(digestOf(pdu.kind, bytes, offset, key), bytes.subarray(offset, end));
  });
  return isAuthentic ? undefined : 'another key';
}
