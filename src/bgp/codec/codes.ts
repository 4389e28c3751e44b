export const MessageType = { open: 1, update: 2, notification: 3, keepalive: 4, routeRefresh: 5 } as const;

export const AttributeFlag = {
  optional: 0x80,
  transitive: 0x40,
  partial: 0x20,
  extendedLength: 0x10,
} as const;

export const AttributeCode = {
  origin: 1,
  asPath: 2,
  nextHop: 3,
  med: 4,
  localPref: 5,
  atomicAggregate: 6,
  aggregator: 7,
  communities: 8,
  originatorId: 9,
  clusterList: 10,
  mpReach: 14,
  mpUnreach: 15,
  extendedCommunities: 16,
  as4Path: 17,
  as4Aggregator: 18,
  pmsiTunnel: 22,
  ipv6ExtendedCommunities: 25,
  largeCommunities: 32,
  prefixSid: 40,
  bier: 41,
  /** From vendor text; IANA has not assigned it. */
  gBier: 67,
} as const;

export const Capability = {
  multiprotocol: 1,
  routeRefresh: 2,
  extendedNextHop: 5,
  gracefulRestart: 64,
  fourByteAs: 65,
} as const;

/** Stands for an AS number that does not fit in two bytes (RFC 6793). */
export const AS_TRANS = 23456;
