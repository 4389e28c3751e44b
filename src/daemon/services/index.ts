import type { ServiceType } from '../service.js';
import { bfdService } from './bfd.js';
import { bgpService } from './bgp.js';
import { bmldService } from './bmld.js';
import { identitiesService } from './identities.js';
import { isisService } from './isis.js';
import { membershipService } from './membership.js';
import { mvpnService } from './mvpn.js';
import { oamService } from './oam.js';
import { pimService } from './pim.js';

/** A service comes after those that it uses, and an underlay after those whose routes are preferred. */
export const SERVICES: readonly ServiceType[] = [
  identitiesService,
  bfdService,
  isisService,
  bgpService,
  membershipService,
  bmldService,
  pimService,
  mvpnService,
  oamService,
];
