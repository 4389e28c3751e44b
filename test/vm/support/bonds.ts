// The kinds of bond for a line with two cables on each link, and what their members do.
import { ROUTERS } from './line.js';

/** Of an LACP port's state: in sync, collecting and distributing. */
const LACP_IN_USE = 0x38;

function enslave({ device, nics }, type) {
  return [`link add name ${device} type ${type}`, ...nics.map((nic) => `link set ${nic} master ${device}`)];
}

/** The routers keep the default hash, which gives a neighbour one member. The hosts spread their flows. */
export const LACP = {
  bundle(end) {
    const hash = ROUTERS.includes(end.node) ? 'layer2' : 'layer3+4';
    return enslave(end, `bond mode 802.3ad miimon 100 lacp_rate fast xmit_hash_policy ${hash}`);
  },
  isSettled: ({ nics }, inUse) => inUse.length === nics.length,
  takesMemberBack: () => true,
};

/**
 * Each host is a switch, which floods multicast to both members, and back to the one that did not send it.
 * In the core, a primary makes both ends choose one cable. Access ports have none: a change between two working
 * members could accept both copies of a flooded frame, in the kernel too.
 */
export const ACTIVE_BACKUP = {
  bundle(end) {
    if (!ROUTERS.includes(end.node))
      return [...enslave(end, 'bridge mcast_snooping 0'), ...end.nics.map((nic) => `link set ${nic} up`)];
    const primary = end.role === 'core' ? [`link set ${end.device} type bond primary ${end.nics[0]}`] : [];
    return [...enslave(end, 'bond mode active-backup miimon 100'), ...primary];
  },
  isSettled({ node, role, nics }, inUse) {
    return !ROUTERS.includes(node) || (inUse.length === 1 && (role !== 'core' || inUse[0] === nics[0]));
  },
  takesMemberBack: ({ role }) => role === 'core',
};

/** The members on which the kernel's bond sends. */
export async function membersInUse(line, { node, nics }) {
  const links = await line.links(node);
  return nics.filter((nic) => {
    const member = links[nic].linkinfo.info_slave_data;
    const states = [member.ad_actor_oper_port_state, member.ad_partner_oper_port_state];
    const isAgreed = states.every((state = LACP_IN_USE) => (state & LACP_IN_USE) === LACP_IN_USE);
    return member.state === 'ACTIVE' && member.mii_status === 'UP' && isAgreed;
  });
}

/** Gives a function for the bytes that have passed each member, in either direction, since this call. */
export async function meter(line, { node, nics }) {
  const read = async () => {
    const links = await line.links(node);
    return nics.map((nic) => links[nic].stats64.rx.bytes + links[nic].stats64.tx.bytes);
  };
  const before = await read();
  return async () => Object.fromEntries((await read()).map((bytes, at) => [nics[at], bytes - before[at]]));
}
