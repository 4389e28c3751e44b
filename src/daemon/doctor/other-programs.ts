// Finds other programs in this namespace that speak IS-IS on a configured interface, or hold a needed TCP or UDP port.
import type { Config } from '../../config/types.js';
import type { Interface } from '../../linux/interfaces.js';
import { isPortFree } from '../../linux/port-probe.js';
import { describeOwner, holdersOf, ROUTING_DAEMONS, socketsOf } from '../../linux/socket-owners.js';
import type { Address } from '../../net/address.js';
import { BFD_PORTS } from '../../underlay/bfd/packet.js';
import { BESIDE_ANOTHER } from '../bgp/port.js';
import { SPEAKER_REMEDY, speakerConflicts } from '../isis/other-speakers.js';
import { usesBfd } from '../../config/protocols.js';
import { error, type Finding, note, orOk } from './finding.js';

const CHECK = 'programs';

interface Need {
  readonly user: string;
  readonly protocol: 'tcp' | 'udp';
  readonly port: number;
  /** Every address, if absent. */
  readonly address?: Address;
  readonly otherwise: string;
}

function* needsOf(config: Config): Generator<Need> {
  const { bgp, bier, metrics, oam } = config;
  if (bgp?.listen) {
    const { address, port } = bgp.listen;
    const only = address === '::' ? undefined : address;
    yield { user: 'BGP', protocol: 'tcp', port, address: only, otherwise: BESIDE_ANOTHER };
  }
  if (usesBfd(config))
    yield { user: 'BFD', protocol: 'udp', port: BFD_PORTS.singleHop, otherwise: 'turn bfd off' };
  if (bier.subDomains.length > 0) {
    const otherwise = 'set oam.port on every router';
    yield { user: 'ping', protocol: 'udp', port: oam.port, address: bier.prefix, otherwise };
  }
  if (bier.subDomains.some(({ routers }) => routers.length > 0)) {
    const otherwise = 'set bier.hello.port on every router';
    yield { user: 'the list of routers', protocol: 'udp', port: bier.hello.port, otherwise };
  }
  if (metrics) {
    const { port, address } = metrics;
    yield { user: 'the metrics server', protocol: 'tcp', port, address, otherwise: 'change metrics.port' };
  }
}

function checkPort({ user, protocol, port, address, otherwise }: Need, daemonPid?: number): Finding[] {
  const holders = holdersOf(protocol, port);
  const [holder] = holders;
  if (!holder) return [];
  const own = socketsOf(daemonPid ?? 'self');
  if (holders.some(({ inode }) => own?.has(inode))) return [];
  if (address !== undefined && isPortFree(protocol, address, port)) return [];
  const owner = describeOwner(holder, holder.table, ROUTING_DAEMONS);
  const message = `${owner} has ${protocol.toUpperCase()} port ${port}, which ${user} needs`;
  return [error(CHECK, message, `stop it, or ${otherwise}`)];
}

export function checkOtherPrograms(
  config: Config,
  interfaces: readonly Interface[],
  daemonPid: number | undefined,
): Finding[] {
  const speakers = speakerConflicts(config, () => interfaces, daemonPid)?.map((conflict) =>
    error(CHECK, conflict, SPEAKER_REMEDY),
  ) ?? [note(CHECK, 'other IS-IS speakers cannot be seen', 'modprobe af_packet_diag')];
  const ports = [...needsOf(config)].flatMap((need) => checkPort(need, daemonPid));
  return orOk([...speakers, ...ports], CHECK, 'no other has what bierd needs');
}
