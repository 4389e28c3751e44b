// The lines of `bierctl status` about BFR-ids and MTUs.
import { whyNotInEffect } from '../daemon/doctor/bfr-ids.js';
import type { Status } from '../daemon/show/views.js';
import { printable } from '../util/text.js';

function originOf({ source, from }: Status['mtus'][number]): string {
  if (source === 'interface') return `that of ${from}`;
  if (source === 'packet-too-big') return `from a Packet Too Big of ${from}`;
  return from === undefined ? `set by ${source}` : `advertised by ${from}`;
}

/** An older daemon reports neither `bfrIds` nor `mtus`. */
export function subDomainLines({ bfrIds = [], mtus = [] }: Partial<Status>): string[] {
  return [
    ...bfrIds.flatMap((each) => whyNotInEffect(each) ?? []).map((reason) => `${reason}.`),
    ...mtus.map((each) => `Sub-domain ${each.subDomain} has MTU ${each.mtu}, ${originOf(each)}.`),
  ].map(printable);
}
