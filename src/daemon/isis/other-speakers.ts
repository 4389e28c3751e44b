// Two IS-IS speakers on one interface share its MAC, so the neighbours' adjacency flaps between them and both lose
// their routes. A speaker is known by its socket, which has joined the groups of IS-IS; a sniffer's has not.
import type { Config } from '../../config/types.js';
import type { Interface } from '../../linux/interfaces.js';
import { listPacketMemberships } from '../../linux/packet-diag.js';
import { describeOwner, socketsOf } from '../../linux/socket-owners.js';
import { MULTICAST_MACS } from '../../underlay/isis/packet/code-points.js';

const USUAL_SPEAKERS = ['isisd', 'fabricd', 'holod', 'bierd'];

export const SPEAKER_REMEDY = 'stop it on that interface, or take the interface out of isis.interfaces';

/** It remembers whose each socket is, since finding that out reads /proc. */
export class OtherSpeakers {
  /** By inode; undefined for bierd's own. */
  private owners = new Map<number, string | undefined>();

  constructor(private readonly ownPid: number | 'self' = 'self') {}

  /** By ifindex, who else runs IS-IS on it. Undefined if the kernel does not tell. */
  on(ifindexes: ReadonlySet<number>): Map<number, string> | undefined {
    const sockets = listPacketMemberships()?.filter(({ group }) => MULTICAST_MACS.includes(group));
    if (!sockets) return undefined;
    const inodes = new Set(sockets.map(({ inode }) => inode));
    const owners = new Map([...this.owners].filter(([inode]) => inodes.has(inode)));
    const speakers = new Map<number, string>();
    let own: Set<number> | undefined;
    for (const socket of sockets.filter(({ ifindex }) => ifindexes.has(ifindex))) {
      if (!owners.has(socket.inode)) {
        const isOwn = (own ??= socketsOf(this.ownPid))?.has(socket.inode);
        owners.set(socket.inode, isOwn ? undefined : describeOwner(socket, 'packet', USUAL_SPEAKERS));
      }
      const owner = owners.get(socket.inode);
      if (owner !== undefined) speakers.set(socket.ifindex, owner);
    }
    this.owners = owners;
    return speakers;
  }
}

/**
 * A sentence for each interface on which this configuration would send IS-IS beside another speaker.
 * Undefined if the kernel does not tell.
 */
export function speakerConflicts(
  { isis }: Config,
  interfaces: () => readonly Interface[],
  ownPid?: number,
): string[] | undefined {
  const active = new Set(isis?.interfaces.flatMap(({ name, passive }) => (passive ? [] : name)));
  if (active.size === 0) return [];
  const names = new Map(
    interfaces().flatMap(({ name, ifindex }) => (active.has(name) ? [[ifindex, name]] : [])),
  );
  const speakers = new OtherSpeakers(ownPid).on(new Set(names.keys()));
  return (
    speakers && Array.from(speakers, ([ifindex, owner]) => `${owner} runs IS-IS on ${names.get(ifindex)}`)
  );
}
