// IGMP and MLD, and the extensions that make them BMLD.
import { DEFAULT_EXTENSION_TYPES } from '../../config/sections/bmld.js';
import type { IpPacket } from '../../net/ip-packet.js';
import { decodeIdentity, decodeNetworkTlvs } from '../../overlay/bmld/extensions.js';
import { nameMessageOf, NAMES_GROUP } from '../../overlay/bmld/names/messages.js';
import { decodePart, decodeSubTlvs } from '../../overlay/bmld/sub-tlvs.js';
import { decodeMessage, type Extension, TYPES } from '../../overlay/igmp-mld/messages.js';
import type { Frame } from '../frame.js';

export function isMld(icmpv6: Buffer): boolean {
  return Object.values<unknown>(TYPES[6]).includes(icmpv6[0]);
}

function readBmld(frame: Frame, { destination }: IpPacket, extensions: readonly Extension[]): void {
  const { bierExtensionType, networkExtensionType } =
    destination === NAMES_GROUP ? DEFAULT_EXTENSION_TYPES : frame.context.codePoints.bmld;
  const identity = extensions.find(({ type }) => type === bierExtensionType);
  if (!identity) return;
  const fields = Object.assign(frame.enter('bmld'), decodeIdentity(identity.value));
  const networks = extensions
    .flatMap(({ type, value }) => (type === networkExtensionType ? decodeNetworkTlvs(value) : []))
    .map(({ action, network }) => ({ action, ...network }));
  const subTlvs = decodeSubTlvs(extensions, networkExtensionType);
  const { kind: type, ...message } = nameMessageOf(subTlvs) ?? { kind: undefined };
  const vpn = subTlvs.vpn?.toString('latin1');
  Object.assign(fields, { networks, type, vpn, ...message, part: subTlvs.part && decodePart(subTlvs.part) });
}

export function readMembership(frame: Frame, packet: IpPacket, protocol: 'igmp' | 'mld'): void {
  const fields = frame.enter(protocol);
  const message = decodeMessage(packet);
  if (!message) return void (fields.type = `type ${packet.payload[0]}`);
  const { kind, version, extensions, ...rest } = { version: 3, extensions: [], ...message };
  // The codec counts versions as IGMP does, and MLD is one behind.
  Object.assign(fields, {
    type: kind === 'join' ? 'report' : kind,
    version: protocol === 'mld' ? version - 1 : version,
    ...rest,
    ...(version < 3 && { suppress: undefined, robustness: undefined, intervalMs: undefined }),
    extensionTypes: extensions.length > 0 ? extensions.map(({ type }) => type) : undefined,
  });
  readBmld(frame, packet, extensions);
}
