import type { ShowCommand } from '../table.js';
import { bfdTable } from './bfd.js';
import { BGP_TABLES } from './bgp.js';
import { bmldTable } from './bmld.js';
import { FORWARDING_TABLES } from './forwarding.js';
import { ISIS_TABLES } from './isis.js';
import { groupsTable, queriersTable } from './membership.js';
import { mvpnCommand } from './mvpn.js';
import { PIM_TABLES } from './pim.js';
import { routersTable } from './routers.js';
import { rpfTable } from './rpf.js';

/** In the order of the help. These files import only types from the daemon, so that bierctl starts fast. */
export const SHOW_COMMANDS: readonly ShowCommand[] = [
  ...FORWARDING_TABLES,
  routersTable,
  ...ISIS_TABLES,
  bfdTable,
  ...BGP_TABLES,
  groupsTable,
  queriersTable,
  rpfTable,
  bmldTable,
  ...PIM_TABLES,
  mvpnCommand,
];
