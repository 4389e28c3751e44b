// Whether the configured BFR-ids are in effect. Pure.
import { type BfrIdStatus, describeHolder } from '../../rib/bfr-ids.js';
import { error, type Finding, note, orOk } from './finding.js';

export function whyNotInEffect({ subDomain, bfrId, state, holder }: BfrIdStatus): string | undefined {
  const name = `BFR-id ${bfrId} of sub-domain ${subDomain}`;
  if (holder) return `${name} is withheld, since ${describeHolder(holder)} has it`;
  return state === 'checking' ? `${name} is not known to be free yet` : undefined;
}

export function checkBfrIds(bfrIds: readonly BfrIdStatus[]): Finding[] {
  if (bfrIds.length === 0) return [];
  const found = bfrIds.flatMap((status) => {
    const reason = whyNotInEffect(status);
    if (reason === undefined) return [];
    return status.holder
      ? error('bfr-id', reason, 'give this router a bfr-id of its own, and reload')
      : note('bfr-id', reason, 'wait for the neighbours to send their routes');
  });
  return orOk(found, 'bfr-id', 'every BFR-id is in effect');
}
