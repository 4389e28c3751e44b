import type { IsisLevel } from '../../config/sections/isis.js';
import type { Address, Mac } from '../../net/address.js';
import type { Alarm } from '../../util/alarm.js';
import type { AdjacencyState, HelloContent } from './packet/hello.js';
import type { Hello } from './packet/pdu.js';
import type { SystemId } from './packet/ids.js';

export interface ReceivedHello<H extends Hello = Hello> {
  readonly pdu: H;
  readonly content: HelloContent;
  readonly mac: Mac;
  /** Of the PDU, padding included. */
  readonly size: number;
}

/** The SA flag: the sender asks to be left out of LSPs and routes (RFC 5306 §3.2.2). */
export function isSuppressed({ content }: ReceivedHello): boolean {
  return content.restart?.suppresses === true;
}

export interface Adjacency<H extends Hello = Hello> {
  readonly systemId: SystemId;
  /** On a LAN each level has an adjacency of its own. */
  readonly levels: readonly IsisLevel[];
  state: AdjacencyState;
  /** When the adjacency entered its state. */
  since: number;
  hello: ReceivedHello<H>;
  readonly hold: Alarm;
  /** The neighbour's address on the link, if it can be a next hop in this router's topology. */
  address?: Address;
  /** `address`, unless the neighbour is suppressed. */
  nextHop?: Address;
  /** Restored from the checkpoint, and not yet confirmed by a hello. */
  isRestored?: boolean;
  /** The neighbour is restarting (RFC 5306 §3.2.1). */
  isRestarting?: boolean;
  /** Why the neighbour's LSPs, CSNPs or PSNPs of one level are refused. */
  updateProblem?: { readonly kind: string; readonly reason: string };
}

/** A router whose hellos are heard but not accepted. */
export interface RefusedHello {
  readonly hello: ReceivedHello;
  readonly reason: string;
  readonly until: number;
}
