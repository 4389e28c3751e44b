// Every router of a set reports its groups to one querier, all at once.
import { routerPrefix } from '../../../src/lab/addresses.js';
import { DEFAULT_EXTENSION_TYPES } from '../../../src/config/sections/bmld.js';
import { encodeIdentity } from '../../../src/overlay/bmld/extensions.js';
import { UNSPECIFIED } from '../../../src/net/address.js';
import { encodeMessage } from '../../../src/overlay/igmp-mld/messages.js';
import { Testbed } from './testbed.js';
import { type BulkRun, edgeLab, ingressProbes, measureBulk, OWN_BFR_ID } from './bulk.js';
import { BSL, joinsOf, SUB_DOMAIN, type Wire } from './wire.js';

export const LISTENERS = BSL;
const QUERIERS_GROUP = '239.255.98.2';
const LAB = edgeLab('public', `bmld: {}, static-roots: ['2001:db8::/112']`);

function reportsOf(domain: Wire, bfrId: number, source: string, flows: readonly number[]): Buffer[] {
  const address = routerPrefix(1 + bfrId);
  const value = encodeIdentity({ subDomain: SUB_DOMAIN, bfrId, prefix: address });
  const extensions = [{ type: DEFAULT_EXTENSION_TYPES.bierExtensionType, value }];
  const header = { source: UNSPECIFIED[4], destination: QUERIERS_GROUP, ttl: 64 };
  return joinsOf(source, flows).map((records) => {
    const packet = encodeMessage({ kind: 'report', records, extensions }, header);
    return domain.bierFrame({ address, bfrId }, OWN_BFR_ID, packet);
  });
}

/** Each listener takes four fifths of the channels, from its own starting point, so that the BitStrings differ. */
export function measureBmld(groupsEach: number, signal: AbortSignal): Promise<BulkRun> {
  return Testbed.run(LAB, signal, async (testbed) => {
    const [site, domain] = [await testbed.wire('site'), await testbed.wire('domain')];
    const bfrIds = Array.from({ length: Math.ceil(1.25 * groupsEach) }, (): number[] => []);
    const reports = Array.from({ length: LISTENERS }, (_, listener) => {
      const flows = Array.from({ length: groupsEach }, (_, index) => (7 * listener + index) % bfrIds.length);
      for (const flow of flows) bfrIds[flow]?.push(1 + listener);
      return reportsOf(domain, 1 + listener, site.address, flows);
    });
    await testbed.elections();
    return measureBulk(testbed, ingressProbes(site, domain, bfrIds), () => {
      for (const frame of reports.flat()) domain.socket.send(frame);
    });
  });
}
