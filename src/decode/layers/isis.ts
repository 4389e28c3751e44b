import { formatPrefix } from '../../net/address.js';
import { decodeBierInfo } from '../../underlay/isis/packet/bier-info.js';
import { hasValidChecksum } from '../../underlay/isis/packet/checksum.js';
import { AUTHENTICATION, PREFIX_SUB_TLV, TLV } from '../../underlay/isis/packet/code-points.js';
import { decodeHelloContent } from '../../underlay/isis/packet/hello.js';
import { formatArea } from '../../underlay/isis/packet/ids.js';
import { decodeLspContent, type PrefixEntry } from '../../underlay/isis/packet/lsp-content.js';
import { decodePdu, type Lsp, LSP_FLAG } from '../../underlay/isis/packet/pdu.js';
import { decodeLspEntries } from '../../underlay/isis/packet/snp.js';
import type { Tlv } from '../../underlay/isis/packet/tlv.js';
import { bierInfoRow, type BierInfoRow } from '../../underlay/isis/views.js';
import type { Fields, Frame } from '../frame.js';

const AUTHENTICATION_NAMES: Readonly<Record<number, string>> = {
  1: 'password',
  [AUTHENTICATION.generic]: 'hmac-sha',
  [AUTHENTICATION.hmacMd5]: 'hmac-md5',
};
const NLPID_NAMES: Readonly<Record<number, string>> = { 0x81: 'clnp', 0x8e: 'ipv6', 0xcc: 'ipv4' };

const nlpidName = (nlpid: number): string => NLPID_NAMES[nlpid] ?? String(nlpid);

/** Only the authentication type is shown, because the value may be a password. */
function authenticationOf(tlvs: readonly Tlv[]): string | undefined {
  const kind = tlvs.find(({ type }) => type === TLV.authentication)?.value[0];
  return kind === undefined ? undefined : (AUTHENTICATION_NAMES[kind] ?? String(kind));
}

function helloFields(tlvs: readonly Tlv[]): Fields {
  const { protocols, ...content } = decodeHelloContent(tlvs);
  return {
    ...content,
    areas: content.areas.map(formatArea),
    supports: protocols.map(nlpidName),
  };
}

function readBierInfo(frame: Frame, value: Buffer, prefix: string): BierInfoRow {
  const { codePoints, biftIds } = frame.context;
  const row = bierInfoRow(decodeBierInfo(value, codePoints.isis));
  for (const { encapsulation, bsl, maxSi, firstBiftId: first } of row.encapsulations) {
    const space = encapsulation === 'bierv6' ? row.address : encapsulation;
    if (space !== undefined) biftIds.learn(space, prefix, { subDomain: row.subDomain, bsl, maxSi, first });
  }
  return row;
}

function prefixFields(frame: Frame, { subTlvs, topology, ...entry }: PrefixEntry): Fields {
  const prefix = formatPrefix(entry.prefix);
  const bier = subTlvs
    .filter(({ type }) => type === PREFIX_SUB_TLV.bierInfo)
    .flatMap(({ value }) => frame.attempt(() => readBierInfo(frame, value, prefix)) ?? []);
  return { ...entry, prefix, topology: topology || undefined, bier };
}

function lspFields(frame: Frame, { flags, tlvs }: Lsp): Fields {
  const content = decodeLspContent(tlvs);
  for (const { type } of content.malformed) frame.mark(`TLV ${type} is malformed`);
  return {
    flags: undefined,
    hostname: content.hostname,
    overload: (flags & LSP_FLAG.overload) !== 0,
    attached: (flags & LSP_FLAG.attached) !== 0,
    areas: content.areas.map(formatArea),
    supports: content.protocols.map(nlpidName),
    addresses: content.addresses,
    topologies: content.topologies,
    neighbors: [...content.neighbors, ...content.narrowNeighbors].map(({ topology, ...neighbor }) => {
      return { ...neighbor, topology: topology || undefined };
    }),
    prefixes: [...content.prefixes, ...content.narrowPrefixes].map((entry) => prefixFields(frame, entry)),
    unknownTlvs: content.unknown.map(({ type }) => type),
  };
}

export function readIsis(frame: Frame, input: Buffer): void {
  const fields = frame.enter('isis');
  const { pdu, bytes } = decodePdu(input);
  const { kind, tlvs, ...header } = pdu;
  Object.assign(fields, { type: kind }, header, { authentication: authenticationOf(tlvs) });
  if (pdu.kind === 'lsp') {
    // A purge no longer has the content that its checksum covered.
    if (pdu.lifetime > 0 && !hasValidChecksum(bytes)) frame.mark('the checksum is wrong');
    Object.assign(fields, lspFields(frame, pdu));
  } else if (kind === 'csnp' || kind === 'psnp') fields.entries = decodeLspEntries(tlvs);
  else Object.assign(fields, helloFields(tlvs));
}
