import type { Address } from '../../net/address.js';
import type { Admission } from './admission.js';
import type { ImportedRoutes } from './imported-routes.js';
import type { OuterSources } from './outer-sources.js';
import type { OwnRoutes } from './own-routes.js';
import type { PrefixMap } from './prefix-map.js';
import type { Channel, LocalPrefix, VpnSettings } from './settings.js';
import type { UmhRoutes } from './umh.js';

/** The inputs from which the flows of one instance and customer family are planned. */
export interface VrfTables {
  readonly settings: VpnSettings;
  readonly own: OwnRoutes;
  readonly imported: ImportedRoutes;
  readonly admission: Admission;
  readonly umhRoutes: UmhRoutes;
  readonly local: PrefixMap<LocalPrefix>;
  readonly outerSources: OuterSources;
  /** Some member does not answer the inclusive tunnel, and can be found only through selective ones. */
  readonly hasSilentMember: boolean;
  /** A reload is giving the instance another identity, and its flows have yet to follow. */
  readonly isMuted: boolean;
  /** The outer source that the data plane takes a flow from now. */
  activeRoot(channel: Channel): Address | undefined;
  hasHadTraffic(channel: Channel): boolean;
  /** Reports that the active root's routes were withdrawn, and that the flow will come from `root`. */
  rootWithdrawn(channel: Channel, root: Address): void;
}
