// What one service offers the others, beside the RIB and the flow table. A service asks for a capability, and
// never for the service that has it.
import type { BgpClient } from '../../bgp/client.js';
import type { MonitorPeers } from '../../net/liveness.js';
import type { AccessLinks } from '../../overlay/access-links.js';
import type { IdentityHistory } from '../../overlay/identities/history.js';
import type { Use } from '../../overlay/identities/uses.js';
import type { RegisteredSources } from '../../overlay/registered-sources.js';
import type { Prober } from '../../rib/effective-config.js';
import type { Listeners } from '../../util/listeners.js';
import type { NamedInstance, VpnNames } from '../../overlay/bmld/names/vpn-names.js';

export interface Capabilities {
  /** Detects failed neighbours. `client` is the name under which they are shown. */
  readonly liveness: (client: string) => MonitorPeers;
  /** The hosts of an instance. The object stays the same for as long as the instance is configured. */
  readonly hosts: (instance: string) => AccessLinks | undefined;
  /** Sources behind customer routers that are sending. */
  readonly registeredSources: RegisteredSources;
  /** The sessions that carry the routes of multicast VPNs. */
  readonly vpnSignalling: {
    /** Its owner closes it on stopping. */
    client(): BgpClient;
    /** Of the session that has been up longest. */
    uptimeMs(): number;
  };
  /** What each outer source and label means, and has meant. */
  readonly identities: {
    readonly history: IdentityHistory;
    /** A former meaning has expired. */
    readonly expired: Listeners;
    addFormer(uses: readonly Use[]): void;
  };
  /** The names of VPNs, and by instance the BMLD that shares their control frames. */
  readonly vpnNames: { readonly names: VpnNames; readonly bmld: Map<string, NamedInstance> };
  readonly prober: Prober;
}

/** Undefined while no running service has it. */
export type FindCapability = <Name extends keyof Capabilities>(name: Name) => Capabilities[Name] | undefined;
