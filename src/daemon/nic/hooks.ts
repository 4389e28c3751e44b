// Chooses the hook (XDP or tc) that a router's ports allow, attaches there, and sets the devices up for that hook.
import type { DataplaneConfig } from '../../config/types.js';
import { XdpRefused } from '../../dataplane/attach.js';
import type { Dataplane } from '../../dataplane/dataplane.js';
import type { Mode, Port, Router } from '../../dataplane/types.js';
import { driverOf, featuresOf, setFeatures } from '../../linux/ethtool.js';
import { hasClsact, hasIngressQdisc, tcProgramId } from '../../linux/tc.js';
import { hasCode, OperatorError } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import type { Kernel } from '../kernel/kernel.js';
import { restorePeersExcept, disablePeerVlanOffloads } from './veth-peers.js';
import { HARMFUL_FEATURES, isVirtual, type Nic, reasonForTc } from './mode.js';
import { ensureSegmenter, removeSegmentersExcept } from './segmenter.js';
import { Survey } from './survey.js';

export interface ModeChoice {
  readonly mode: Mode;
  readonly modeReason: string;
}

/** The device on which a port's programs run. With XDP, that of a VLAN port is its trunk. */
export function deviceOf(port: Port, mode: Mode | undefined): Pick<Port, 'name' | 'ifindex'> {
  return mode === 'tc' ? port : (port.trunk ?? port);
}

/** False for the daemon's own veths. */
const isExternal = ({ role }: Port): boolean => role === 'core' || role === 'access';

/** The devices that have tc filters in tc mode. */
function filteredDevices({ ports, segmenter }: Router): readonly Pick<Port, 'name' | 'ifindex'>[] {
  return segmenter ? [...ports, segmenter] : ports;
}

export class Hooks {
  choice: ModeChoice | undefined;
  private router: Router | undefined;
  /**
   * Why XDP last failed. Another attempt can reset a NIC, so none is made until the devices or their MTUs change.
   * Stored as a checkpoint.
   */
  xdpRefusal: { readonly devices: string; readonly reason: string } | undefined;

  constructor(
    private readonly kernel: Kernel,
    private readonly dataplane: Dataplane,
    private readonly log: Log,
  ) {}

  /**
   * Resolves with the Router as it is attached. Only with `mayReturn` does `auto` go back from tc to XDP, so
   * that a flapping link does not switch the whole router back and forth.
   */
  async attach(router: Router, wanted: DataplaneConfig['mode'], mayReturn: boolean): Promise<Router> {
    if (wanted !== 'auto') return this.use(router, wanted, 'dataplane.mode says so');
    if (this.choice?.mode === 'tc' && !mayReturn) return this.use(router, 'tc', this.choice.modeReason);

    const nics = this.nicsOf(router);
    const devices = nics.map(({ device }) => `${device.ifindex} ${device.mtu}`).join();
    const refused = this.xdpRefusal?.devices === devices ? this.xdpRefusal.reason : undefined;
    let reason = nics.map(reasonForTc).find(Boolean) ?? refused;
    if (reason === undefined) {
      try {
        const attached = await this.use(router, 'xdp', 'every port can use native XDP');
        // Most drivers report whether they can transmit only once they have a program.
        const receiveOnly = this.nicsOf(router).find(
          ({ device, xdp }) => device.up && xdp?.transmits === false,
        );
        if (!receiveOnly) return attached;
        reason = `${receiveOnly.device.name} cannot send what XDP redirects to it`;
      } catch (error) {
        if (!(error instanceof XdpRefused)) throw error;
        reason = error.reason;
      }
      this.xdpRefusal = { devices, reason };
    }
    return this.use(router, 'tc', reason);
  }

  nicsOf({ ports }: Router): Nic[] {
    const survey = new Survey(this.kernel.monitor.all());
    return survey.nicsUnder(ports.filter(isExternal).flatMap(({ ifindex }) => survey.device(ifindex) ?? []));
  }

  private async use(router: Router, mode: Mode, modeReason: string): Promise<Router> {
    const next = { ...router, mode, ports: this.withOffloads(router.ports) };
    try {
      this.turnOffloadsOff(next);
      if (mode === 'tc') {
        next.segmenter = ensureSegmenter(this.kernel);
        this.claimFilters(next);
      } else {
        disablePeerVlanOffloads(this.kernel, [...this.offloadDevices(next).keys()]);
      }
      await this.dataplane.configure(next);
      this.router = next;
    } finally {
      this.restoreUnused();
    }
    for (const { name, role } of next.ports) if (role === 'host') this.kernel.veths.allowUdpSegments(name);
    if (this.choice?.modeReason !== modeReason || this.choice.mode !== mode)
      this.log.info({ mode, reason: modeReason }, 'chose the data plane');
    this.choice = { mode, modeReason };
    return next;
  }

  private withOffloads(ports: readonly Port[]): Port[] {
    const takesOffloads = ({ name, role, trunk }: Port): boolean => {
      const device = role === 'access' ? this.kernel.monitor.get(trunk?.name ?? name) : undefined;
      return device ? isVirtual(device, driverOf(device.name)) : role === 'host';
    };
    return ports.map((port) => ({ ...port, takesOffloads: takesOffloads(port) }));
  }

  /** The devices whose offloads matter, by ifindex. In tc mode, GRO acts on both a VLAN port and its trunk. */
  private offloadDevices({ ports, mode }: Router): Map<number, string> {
    const devices = ports.filter(isExternal).flatMap((port) => [port.trunk ?? port, deviceOf(port, mode)]);
    return new Map(devices.map(({ ifindex, name }) => [ifindex, name]));
  }

  private turnOffloadsOff(router: Router & { mode: Mode }): void {
    const { journal } = this.kernel;
    for (const [ifindex, name] of this.offloadDevices(router)) {
      const state = featuresOf(name);
      const harmful = HARMFUL_FEATURES[router.mode].filter(
        (feature) => state.get(feature)?.active && state.get(feature)?.changeable,
      );
      if (harmful.length === 0) continue;
      const known = journal.list('offloads').filter((change) => change.ifindex === ifindex);
      const features = harmful.filter((feature) => !known.some((each) => each.features.includes(feature)));
      if (features.length > 0) journal.record([{ kind: 'offloads', ifindex, features }]);
      try {
        setFeatures(name, harmful, false);
      } catch (error) {
        // Attaching will report the missing device.
        if (!hasCode(error, 'ENODEV')) throw error;
      }
    }
  }

  /** A device that has another bierd's filter is not claimed, and attaching to it will fail. */
  private claimFilters(router: Router): void {
    const { journal, netlink } = this.kernel;
    const claimed = new Set(journal.list('tc').map(({ ifindex }) => ifindex));
    const free = filteredDevices(router).filter(
      ({ ifindex }) => !claimed.has(ifindex) && !tcProgramId(ifindex, 'egress'),
    );
    for (const { name } of free.filter(({ ifindex }) => hasIngressQdisc(netlink, ifindex)))
      throw new OperatorError(
        `${name} has an ingress qdisc; tc mode needs its filters moved to a clsact qdisc`,
      );
    journal.record(
      free.map(({ ifindex }) => ({ kind: 'tc', ifindex, ownsQdisc: !hasClsact(netlink, ifindex) })),
    );
  }

  private restoreUnused(): void {
    const { router } = this;
    // Until this daemon has attached, the previous daemon's programs may rely on the journalled changes.
    if (!router?.mode) return;
    const { journal } = this.kernel;
    const harmful = HARMFUL_FEATURES[router.mode];
    const devices = this.offloadDevices(router);
    const filtered = new Set(
      router.mode === 'tc' ? filteredDevices(router).map(({ ifindex }) => ifindex) : [],
    );
    journal.revert([
      ...journal.list('tc').filter(({ ifindex }) => !filtered.has(ifindex)),
      ...journal
        .list('offloads')
        .filter(({ ifindex, features }) => !devices.has(ifindex) || !harmful.includes(features[0] ?? '')),
    ]);
    restorePeersExcept(this.kernel, router.mode === 'xdp' ? [...devices.keys()] : []);
    removeSegmentersExcept(this.kernel, router.segmenter);
  }
}
