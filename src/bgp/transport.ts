import type { BgpNeighborConfig } from '../config/sections/bgp.js';
import type { Address } from '../net/address.js';
import type { ZonedAddress } from '../net/zone.js';

export interface ConnectionListener {
  data(bytes: Buffer): void;
  /** There is room again, after `write` returned false. */
  drained(): void;
  closed(reason: string): void;
}

/** A TCP connection. It calls its listener only from the event loop, and never after `close`. */
export interface Connection {
  readonly remoteAddress: ZonedAddress;
  /** This end's address, then the other global addresses that its interface has now. */
  readonly localAddresses: readonly Address[];
  listen(listener: ConnectionListener): void;
  /** Always accepts the bytes. Returns false if the caller should pause until `drained`. */
  write(bytes: Buffer): boolean;
  /** Still tries to deliver what was written. */
  close(): void;
}

export interface Attempt {
  cancel(): void;
}

/** What the speaker needs of the machine that it runs on. */
export interface Transport {
  /** Calls back once, later, unless it is cancelled. */
  connect(neighbor: BgpNeighborConfig, done: (result: Connection | Error) => void): Attempt;
  /** The distance to an address: 0 on a link of this router, and undefined without a route. */
  costTo(address: ZonedAddress): number | undefined;
  /** The interface on whose link an address is, if any. */
  linkOf?(address: ZonedAddress): string | undefined;
}
