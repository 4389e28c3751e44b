// The kernel's IPsec policies for what this machine sends. XDP and tc send past them.
import { type Address, addressFromBytes, type Prefix, prefixContains } from '../net/address.js';
import { hasCode } from '../util/errors.js';
import { attributesOf, watchEvents, withNetlink } from './netlink.js';
import { AF_INET } from './socket.js';
import type { Watcher } from './watcher.js';

const NETLINK_XFRM = 6;
const XFRM_MSG_GETPOLICY = 0x15;
const XFRMNLGRP_POLICY = 4;
const XFRM_POLICY_OUT = 1;
const XFRMA = { template: 5, mark: 21, interfaceId: 31 };
/** Offsets in struct xfrm_userpolicy_info, which starts with its selector. */
const AT = { destination: 0, source: 16, port: 32, portMask: 34, family: 40, lengths: 42, protocol: 44 };
const INFO = { priority: 152, direction: 160, action: 161, length: 168 };

export interface IpsecPolicy {
  readonly destination: Prefix;
  /** 0 for any. */
  readonly protocol: number;
  readonly port?: number;
  /** False if it lets packets pass as they are. */
  readonly protects: boolean;
}

/** Without the kernel's IPsec there are no policies. */
function unlessUnsupported<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    if (hasCode(error, 'EPROTONOSUPPORT', 'EPERM')) return undefined;
    throw error;
  }
}

/** In the order in which they apply. Those of an xfrm interface or a VTI are left out, since only its own packets meet them. */
export function policiesFrom(source: Address): IpsecPolicy[] {
  const dump = (): Buffer[] =>
    withNetlink(
      (netlink) => netlink.dump('list IPsec policies', XFRM_MSG_GETPOLICY, Buffer.alloc(0)),
      NETLINK_XFRM,
    );
  const outgoing = (unlessUnsupported(dump) ?? []).filter((body) => body[INFO.direction] === XFRM_POLICY_OUT);
  outgoing.sort((a, b) => a.readUInt32LE(INFO.priority) - b.readUInt32LE(INFO.priority));
  return outgoing.flatMap((body) => {
    const bytes = body.readUInt16LE(AT.family) === AF_INET ? 4 : 16;
    const prefixAt = (at: number, which: number): Prefix => {
      return {
        address: addressFromBytes(body.subarray(at, at + bytes)),
        length: body.readUInt8(AT.lengths + which),
      };
    };
    const attributes = attributesOf(body.subarray(INFO.length));
    const isOfDevice = [XFRMA.mark, XFRMA.interfaceId].some((type) => attributes.get(type)?.readUInt32LE());
    if (isOfDevice || !prefixContains(prefixAt(AT.source, 1), source)) return [];
    return {
      destination: prefixAt(AT.destination, 0),
      protocol: body.readUInt8(AT.protocol),
      port: body.readUInt16BE(AT.portMask) ? body.readUInt16BE(AT.port) : undefined,
      protects: attributes.has(XFRMA.template) || body[INFO.action] !== 0,
    };
  });
}

export function watchPolicies(changed: () => void): Watcher | undefined {
  const listener = { event: changed, overrun: changed };
  return unlessUnsupported(() => watchEvents([XFRMNLGRP_POLICY], listener, { protocol: NETLINK_XFRM }));
}
