import { addressBytes, familyOf, isMulticast, type Address } from '../../net/address.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { ByteReader, MalformedError } from '../../net/bytes.js';
import { FAMILIES, findFamily, type BgpFamily } from '../families.js';
import type { Nlri } from '../nlri.js';
import { OPTIONAL_TRANSITIVE, type RawAttribute, type WireAttributes } from './carried.js';
import { AttributeCode as Code, AttributeFlag } from './codes.js';
import { AttributeDecoder, type Dialect, type Problem } from './decode-attributes.js';
import { expect } from './fields.js';
import { decodeNextHop, decodeNlris } from './nlri.js';
import { fatalIfMalformed, SessionError } from './notification.js';

/** Routes of one family. Without attributes they are withdrawn. */
export interface Routes {
  readonly family: BgpFamily;
  readonly nlris: readonly Nlri[];
  readonly attributes?: WireAttributes;
}

export interface Update {
  /** Withdrawals first. */
  readonly routes: readonly Routes[];
  readonly problems: readonly Problem[];
  /** Routes of unknown type, and lists of routes of an unknown family. */
  readonly skipped: number;
  /** The family whose End-of-RIB marker this is (RFC 4724 §2). */
  readonly endOfRib?: BgpFamily;
}

interface NlriField {
  readonly family: BgpFamily;
  readonly nlris: readonly (Nlri | undefined)[];
  readonly nextHop?: Address;
}

const CACHED_PER_SESSION = 256;

/** The well-formed attribute sets that a session has received lately. Routes with the same set share one object. */
export class AttributeCache extends BoundedCache<string, WireAttributes> {
  constructor() {
    super(CACHED_PER_SESSION);
  }
}

function signatureOf({ family, nextHop }: NlriField, attributes: Iterable<RawAttribute>): string {
  let signature = `${family} ${nextHop} `;
  for (const { flags, code, value } of attributes) {
    signature += String.fromCharCode(flags, code, value.length >> 8, value.length & 0xff);
    signature += value.toString('latin1');
  }
  return signature;
}

/** The first attribute of each code, and whether the list ended where it should (RFC 7606 §3g, §4). */
function readAttributes(reader: ByteReader): { attributes: Map<number, RawAttribute>; complete: boolean } {
  const attributes = new Map<number, RawAttribute>();
  while (reader.remaining > 0) {
    let attribute: RawAttribute;
    try {
      const flags = reader.u8() & 0xf0;
      const code = reader.u8();
      attribute = {
        flags,
        code,
        value: reader.bytes(flags & AttributeFlag.extendedLength ? reader.u16() : reader.u8()),
      };
    } catch (error) {
      if (error instanceof MalformedError) return { attributes, complete: false };
      throw error;
    }
    const { code } = attribute;
    if (!attributes.has(code)) attributes.set(code, attribute);
    else if (code === Code.mpReach || code === Code.mpUnreach)
      throw new SessionError('malformed attribute list');
  }
  return { attributes, complete: true };
}

/** Undefined for an unknown family. */
function decodeMultiprotocol({ flags, code, value }: RawAttribute, dialect: Dialect): NlriField | undefined {
  return fatalIfMalformed('optional attribute error', () => {
    expect((flags & OPTIONAL_TRANSITIVE) === AttributeFlag.optional, 'wrong flags');
    const reader = new ByteReader(value);
    const family = findFamily(reader.u16(), reader.u8());
    if (!family) return undefined;
    if (code === Code.mpUnreach) return { family, nlris: decodeNlris(reader.rest(), family) };
    const nextHop = decodeNextHop(reader.bytes(reader.u8()), family, dialect.isLinkLocal);
    reader.u8();
    return { family, nlris: decodeNlris(reader.rest(), family), nextHop };
  });
}

function decodeIpv4Field(bytes: Buffer): NlriField | undefined {
  if (bytes.length === 0) return undefined;
  const family = 'ipv4-unicast';
  return { family, nlris: fatalIfMalformed('invalid network field', () => decodeNlris(bytes, family)) };
}

/** Why routes with these attributes cannot be used, if they cannot. */
function findDefect({ origin, asPath, nextHop, pmsiTunnel }: WireAttributes): string | undefined {
  if (origin === undefined || !asPath || nextHop === undefined) return 'a mandatory attribute is missing';
  if (isMulticast(nextHop) || addressBytes(nextHop).every((byte) => byte === 0)) return 'invalid next hop';
  if (pmsiTunnel?.bier && familyOf(pmsiTunnel.bier.prefix) !== familyOf(nextHop)) {
    return 'the BFR-prefix and the next hop differ in family'; // RFC 6515 §4.2
  }
  return undefined;
}

/** Throws SessionError only if the NLRI cannot be parsed reliably (RFC 7606 §3j). */
export function decodeUpdate(body: Buffer, dialect: Dialect, cache?: AttributeCache): Update {
  const reader = new ByteReader(body);
  const [withdrawnBytes, attributeList] = fatalIfMalformed('malformed attribute list', () => {
    return [reader.bytes(reader.u16()), reader.section(reader.u16())] as const;
  });
  const { attributes, complete } = readAttributes(attributeList);
  const isBare = complete && withdrawnBytes.length === 0 && reader.remaining === 0;
  const attributeCount = attributes.size;
  let skipped = 0;
  const [unreach, reach] = [Code.mpUnreach, Code.mpReach].map((code) => {
    const attribute = attributes.get(code);
    attributes.delete(code);
    const field = attribute && decodeMultiprotocol(attribute, dialect);
    if (attribute && !field) skipped++;
    return field;
  });
  const ipv4 = decodeIpv4Field(reader.rest());
  if (!ipv4) attributes.delete(Code.nextHop); // RFC 4760 §3

  const routes: Routes[] = [];
  const add = (field: NlriField, attributes?: WireAttributes): void => {
    const nlris = field.nlris.filter((nlri) => nlri !== undefined);
    skipped += field.nlris.length - nlris.length;
    routes.push(attributes ? { family: field.family, nlris, attributes } : { family: field.family, nlris });
  };
  const addWithdrawals = (): void => {
    for (const field of [decodeIpv4Field(withdrawnBytes), unreach]) if (field) add(field);
  };
  const only = ipv4 && reach ? undefined : (ipv4 ?? reach);
  const signature = cache && only && complete ? signatureOf(only, attributes.values()) : undefined;
  const same = signature === undefined ? undefined : cache?.get(signature);
  if (only && same) {
    addWithdrawals();
    add(only, same);
    return { routes, problems: [], skipped };
  }

  const decoder = new AttributeDecoder(
    dialect,
    reach && FAMILIES[reach.family].kind === 'mvpn' ? 'mvpn' : 'other',
  );
  for (const attribute of attributes.values()) decoder.add(attribute);
  if (!complete) decoder.withdraw('an attribute runs past the end of the list');
  const shared = decoder.finish();
  const isBroken = decoder.problems.some(({ action }) => action === 'treat-as-withdraw');
  if (isBroken && !ipv4 && !reach && skipped === 0) throw new SessionError('malformed attribute list'); // §5.2

  addWithdrawals();
  for (const field of [ipv4, reach]) {
    if (!field) continue;
    const own = { ...shared, nextHop: field.nextHop ?? shared.nextHop };
    const defect = isBroken ? undefined : findDefect(own);
    if (defect !== undefined) decoder.withdraw(defect);
    if (signature !== undefined && decoder.problems.length === 0) cache?.set(signature, own);
    add(field, isBroken || defect !== undefined ? undefined : own);
  }
  const emptied = attributeCount === 1 && unreach?.nlris.length === 0 ? unreach.family : undefined;
  const endOfRib = attributeCount === 0 ? 'ipv4-unicast' : emptied;
  return { routes, problems: decoder.problems, skipped, ...(isBare && endOfRib && { endOfRib }) };
}
