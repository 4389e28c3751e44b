// The VM's NICs, as scripts/vm/nics.ts cables them.
import { existsSync, writeFileSync } from 'node:fs';
import { cableRequest } from '../../../scripts/vm/nics.js';
import { namespaceName } from '../../../src/lab/places.js';
import { ip } from '../../../src/lab/tools.js';
import { untilNone } from './wait.js';

/** Moves NICs, given as `{ node, nic }`, into a lab. */
export function lendNics(lab, places) {
  return ip(places.map(({ node, nic }) => `link set ${nic} netns ${namespaceName(lab.name, node)}`));
}

/** The kernel gives NICs back some time after their lab has gone, and with the MTUs and programs that they had there. */
export async function reclaimNics(nics) {
  await untilNone('missing NICs', () => nics.filter((nic) => !existsSync(`/sys/class/net/${nic}`)));
  await ip(nics.flatMap((nic) => [`link set ${nic} xdp off`, `link set ${nic} mtu 1500`]));
}

/** Asks QEMU to plug or pull the cable of a NIC. Both ends learn of it a moment later. */
export function setCable(nic, isPlugged) {
  writeFileSync('/dev/console', cableRequest(Number(nic.slice('eth'.length)) >> 1, isPlugged));
}
