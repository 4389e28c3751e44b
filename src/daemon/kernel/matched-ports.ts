// The access ports that patterns have matched. They are the data plane's hotplug ports, and take no part in the
// choice of hooks, so that one of them costs the same among hundreds.
import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../../config/types.js';
import type { Port } from '../../dataplane/types.js';
import type { Interface } from '../../linux/interfaces.js';
import { tcPrograms } from '../../linux/tc.js';
import type { Log } from '../../util/log.js';
import {
  hasPatterns,
  type LeftOut,
  type Match,
  matchPatterns,
  NO_MATCHES,
  withMatches,
} from '../nic/patterns.js';
import { Survey } from '../nic/survey.js';
import type { Kernel } from './kernel.js';
import { hasProgramOfOthers } from './program-owners.js';

const COMPARED = ['instance', 'ifindex', 'mac', 'mtu', 'isIsolated'] as const;

/** Each event compares every port, for which a deep comparison of the whole is too slow. */
function isSamePort(a: Port, b: Port): boolean {
  return COMPARED.every((key) => a[key] === b[key]) && isDeepStrictEqual(a.trunk, b.trunk);
}

export class MatchedPorts {
  /** By name. A port is the same object for as long as it does not change. */
  ports: ReadonlyMap<string, Port> = new Map();
  /** The interfaces that match, and are no ports. */
  leftOut: ReadonlyMap<string, LeftOut> = new Map();
  private matches: readonly Match[] = [];

  constructor(
    private readonly kernel: Kernel,
    private readonly log: Log,
  ) {}

  /** Matches the interfaces as the monitor has them. Returns the instances that have gained or lost a port. */
  match(config: Config): Set<string> {
    const interfaces = this.kernel.monitor.all();
    const { matches, leftOut } = hasPatterns(config)
      ? matchPatterns(config, interfaces, this.rules(interfaces))
      : NO_MATCHES;
    const survey = new Survey(interfaces);
    const isolating = new Set(config.instances.flatMap((each) => (each.isolatesUnicast ? each.name : [])));
    const before = this.ports;
    this.matches = matches;
    this.ports = new Map(
      matches.map(({ device, instance }) => {
        const { name, ifindex, mac, mtu, master } = device;
        const trunk = survey.trunkOf(device);
        // Its only master can be a VRF, which separates its unicast.
        const isIsolated = isolating.has(instance) && !master;
        const port: Port = {
          name,
          role: 'access',
          instance,
          ifindex,
          mac,
          mtu,
          trunk,
          isIsolated,
          hook: 'tc',
          takesOffloads: true,
        };
        const known = before.get(name);
        return [name, known && isSamePort(known, port) ? known : port];
      }),
    );
    for (const { device, reason } of leftOut) {
      if (this.leftOut.get(device.name)?.reason !== reason)
        this.log.warn({ interface: device.name, reason }, 'left out an interface that a pattern matches');
    }
    this.leftOut = new Map(leftOut.map((each) => [each.device.name, each]));
    return new Set([
      ...this.logMissing(before, this.ports, 'a matched port has gone'),
      ...this.logMissing(this.ports, before, 'a pattern has matched a port'),
    ]);
  }

  expand(config: Config): Config {
    return withMatches(config, this.matches);
  }

  private rules(interfaces: readonly Interface[]): Parameters<typeof matchPatterns>[2] {
    const { journal } = this.kernel;
    const ours = this.kernel.programIds();
    const ownVeths = new Set(journal.list('veth').map(({ name }) => name));
    let isOfOthers: ((device: Interface) => boolean) | undefined;
    const isKnown = ({ name, ifindex }: Interface): boolean => this.ports.get(name)?.ifindex === ifindex;
    return {
      // After a restart only the programs tell.
      isPort: (device) =>
        this.ports.size > 0
          ? isKnown(device)
          : tcPrograms(device.ifindex, 'ingress').some((id) => ours.has(id)),
      isTaken: (device) =>
        !isKnown(device) && (isOfOthers ??= hasProgramOfOthers(interfaces, ownVeths))(device),
    };
  }

  /** Logs the ports that `others` lacks, and returns their instances. */
  private logMissing(ports: MatchedPorts['ports'], others: MatchedPorts['ports'], message: string): string[] {
    return [...ports.values()].flatMap(({ name, instance = '' }) => {
      if (others.get(name)?.instance === instance) return [];
      this.log.debug({ interface: name, instance }, message);
      return instance;
    });
  }
}
