// Access to the peer of a veth, which is most often in another network namespace.
import { closeSync, openSync } from 'node:fs';
import { getS32, getU32, putU32 } from 'netlink/dist/structs.js';
import { hasCode } from '../util/errors.js';
import { findInterface, type Interface } from './interfaces.js';
import { inNamespace, namespacePaths } from './namespace.js';
import { attributesOf, type Netlink, withNetlink } from './netlink.js';
import { rt } from './route-codecs.js';

const RTM_GETNSID = 90;
const NETNSA_NSID = 1;
const NETNSA_FD = 3;
/** struct rtgenmsg, padded. */
const HEADER_BYTES = 4;
/** Entering a namespace takes CAP_SYS_ADMIN, and a namespace or device may vanish at any time. */
const OUT_OF_REACH = ['EPERM', 'EACCES', 'ENOENT', 'ESRCH', 'EINVAL', 'ENODEV'];

function ifInReach<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    if (hasCode(error, ...OUT_OF_REACH)) return undefined;
    throw error;
  }
}

/** The netnsid by which this namespace refers to another. */
function namespaceIdOf(netlink: Netlink, path: string): number | undefined {
  const fd = openSync(path, 'r');
  try {
    const [reply] = netlink.request(`identify ${path}`, RTM_GETNSID, (out) => {
      out.emit(Buffer.alloc(HEADER_BYTES));
      out.push(NETNSA_FD, putU32(fd));
    });
    const id = reply && attributesOf(reply.subarray(HEADER_BYTES)).get(NETNSA_NSID);
    return id && getS32(id);
  } finally {
    closeSync(fd);
  }
}

/** A cache that saves scanning every process. An entry is verified before use. */
let pathsById = new Map<number | undefined, string>();

function findNamespaceById(netlink: Netlink, id: number): string | undefined {
  const idOf = (path: string): number | undefined => ifInReach(() => namespaceIdOf(netlink, path));
  const known = pathsById.get(id);
  if (known !== undefined && idOf(known) === id) return known;
  pathsById = new Map(namespacePaths().map((path) => [idOf(path), path]));
  return pathsById.get(id);
}

/** Runs a synchronous action in the peer's namespace. Undefined if that namespace cannot be entered. */
export function atVethPeer<T>(ifindex: number, action: (end: Interface) => T): T | undefined {
  const visit = (netlink: Netlink): T | undefined => {
    const [body] = netlink.request(`find interface ${ifindex}`, rt.MessageType.GETLINK, (out) =>
      rt.formatLinkMessage({ kind: 'link', data: { index: ifindex }, attrs: {} }, out),
    );
    const { link, linkNetnsid } = body ? rt.parseLinkMessage(body).attrs : {};
    const act = (there: Netlink): T | undefined => {
      const end = findInterface(there, link ? getU32(link) : ifindex);
      return end && action(end);
    };
    if (linkNetnsid === undefined) return act(netlink);
    const path = findNamespaceById(netlink, linkNetnsid);
    return path === undefined ? undefined : inNamespace(path, () => withNetlink(act));
  };
  return ifInReach(() => withNetlink(visit));
}
