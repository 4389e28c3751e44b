import type { ServiceType } from '../context/service.js';
import { bfdService } from './bfd.js';
import { bgpService } from './bgp.js';
import { vpnNamesService } from './bmld-names.js';
import { bmldService } from './bmld.js';
import { identitiesService } from './identities.js';
import { isisService } from './isis.js';
import { membershipService } from './membership.js';
import { mvpnService } from './mvpn.js';
import { oamService } from './oam.js';
import { pimService } from './pim.js';
import { routersService } from './routers.js';
import { rpfService } from './rpf.js';

/** A service comes after those that it uses, and an underlay after those whose routes are preferred. */
export const SERVICES: readonly ServiceType[] = [
  identitiesService,
  // Before any that waits, so that it limits static flows and roots in the turn in which they are configured.
  vpnNamesService,
  bfdService,
  isisService,
  routersService,
  bgpService,
  membershipService,
  rpfService,
  bmldService,
  pimService,
  mvpnService,
  oamService,
];
