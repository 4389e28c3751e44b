import type { BfdRow } from '../services/bfd.js';
import type { NeighborRow as BgpNeighborRow, RouteRow as BgpRouteRow } from '../services/bgp.js';
import type { BmldRow } from '../services/bmld-views.js';
import type { AlternateRow, LspRow, NeighborRow, RouteRow, Summary } from '../services/isis.js';
import type { GroupRow, QuerierRow } from '../services/membership-views.js';
import type { MvpnView } from '../services/mvpn.js';
import type { PimInterfaceRow, PimNeighborRow, PimTreeRow } from '../services/pim.js';
import type { RpfRow } from '../services/rpf-views.js';
import type { Topology } from './topology.js';
import type { BiftView, FlowView, InterfaceView, RouteView } from './views.js';

/** What each `show` answers. The view of a protocol that is not configured is `[]`. */
export interface Views {
  bift: BiftView[];
  routes: RouteView[];
  flows: FlowView[];
  interfaces: InterfaceView[];
  counters: Record<string, number>;
  topology: Topology;
  'isis summary': Summary | [];
  'isis neighbors': NeighborRow[];
  'isis database': LspRow[];
  'isis routes': RouteRow[];
  'isis alternates': AlternateRow[];
  bfd: BfdRow[];
  'bgp neighbors': BgpNeighborRow[];
  'bgp routes': BgpRouteRow[];
  groups: GroupRow[];
  queriers: QuerierRow[];
  rpf: RpfRow[];
  mvpn: MvpnView[];
  bmld: BmldRow[];
  'pim neighbors': PimNeighborRow[];
  'pim interfaces': PimInterfaceRow[];
  'pim trees': PimTreeRow[];
}
