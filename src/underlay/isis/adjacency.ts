import type { IsisLevel } from '../../config/sections/isis.js';
import type { Address, Mac } from '../../net/address.js';
import type { Alarm } from '../../util/alarm.js';
import type { AdjacencyState, HelloContent } from './packet/hello.js';
import type { Hello } from './packet/pdu.js';
import type { SystemId } from './packet/ids.js';

export interface HeardHello<H extends Hello = Hello> {
  readonly pdu: H;
  readonly content: HelloContent;
  readonly mac: Mac;
  /** Of the PDU, padding included. */
  readonly size: number;
}

/** The sender asks to be left out of LSPs and routes (RFC 5306 §3.2.2). */
export function isSuppressed({ content }: HeardHello): boolean {
  return content.restart?.suppresses === true;
}

export interface Adjacency<H extends Hello = Hello> {
  readonly systemId: SystemId;
  /** On a LAN each level has an adjacency of its own. */
  readonly levels: readonly IsisLevel[];
  state: AdjacencyState;
  /** When it entered that state. */
  since: number;
  hello: HeardHello<H>;
  readonly hold: Alarm;
  /** Its address on the link, if packets can be routed through it in this router's topology. */
  address?: Address;
  /** That address, unless the neighbour is suppressed. */
  nextHop?: Address;
  /** It comes from the run before, and no hello has confirmed it yet. */
  isRecalled?: boolean;
  /** The neighbour is restarting (RFC 5306 §3.2.1). */
  isRestarting?: boolean;
  /** Why one kind of its LSPs or sequence number PDUs is refused. */
  updateProblem?: { readonly kind: string; readonly reason: string };
}

/** A router whose hellos are heard but not accepted. */
export interface Refusal {
  readonly hello: HeardHello;
  readonly reason: string;
  readonly until: number;
}
