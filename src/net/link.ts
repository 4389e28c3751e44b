import type { Mac, Prefix } from './address.js';

export interface LinkState {
  /** The interface exists, is enabled and has carrier. */
  readonly up: boolean;
  readonly mtu: number;
  readonly mac: Mac;
  /** Usable addresses of both families, link-local ones included, each with its subnet's length. */
  readonly addresses: readonly Prefix[];
}

export interface LinkListener {
  /** A whole Ethernet frame from another station. The listener may keep the buffer. */
  frame(frame: Buffer): void;
  stateChanged(): void;
}

/** An Ethernet interface as one protocol sees it. */
export interface Link {
  readonly name: string;
  readonly state: LinkState;
  /** Sends a whole Ethernet frame, which may be lost like any other. */
  send(frame: Buffer): void;
  /** Replaces the listener; undefined stops listening. */
  listen(listener: LinkListener | undefined): void;
}
