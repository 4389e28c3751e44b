import type { Address, Family, Mac } from '../net/address.js';
import type { LocalInterest } from './interest.js';
import type { Filter } from './source-filter.js';

/** What the heartbeats show about the other routers on a link. */
export interface RouterWatcher {
  /** Some router on the link does not know this one yet. */
  greet(port: string, family: Family): void;
  lost(port: string, family: Family, router: Mac): void;
  /** The result of `forwardersOn` has changed. */
  forwardersChanged?(port: string, family: Family): void;
}

export type Delegate = (group: Address, filter: Filter) => void;

/** How a link's sources are treated when only the kernel's routes say that they are there. */
export interface SourcePolicy {
  readonly forwards: boolean;
  /** Another router may accept what this one delivers to the link, and nothing would stop its return. */
  readonly mayLoop: boolean;
}

/** The access links of one instance, as a routing protocol on them sees them. IGMP and MLD implement it. */
export interface AccessLinks {
  readonly interest: LocalInterest;
  /** This router reaches no other over BIER. */
  readonly isCutOff: boolean;
  /** Calls back whenever the links' RPF routes or `isCutOff` may have changed, until the returned function is called. */
  watchRoutes(watcher: () => void): () => void;
  sourcePolicy(port: string, family: Family): SourcePolicy;
  /** Returns the function that stops watching. */
  watchRouters(watcher: RouterWatcher): () => void;
  /**
   * The other routers of a link that are known to forward: the bierds, and `claimant` while its data is seen.
   * The claimant is watched until the next call.
   */
  forwardersOn(port: string, family: Family, claimant: Mac | undefined): Mac[];
  /**
   * Hands the election of a link's forwarder to the caller. The delegate gets the hosts' filters, now and as they
   * change, in place of `interest`, and the link's sources are always accepted. Undefined hands the link back.
   */
  delegate(port: string, family: Family, delegate: Delegate | undefined): void;
}
