// Every assigned number that IS-IS uses here. The unassigned ones are in the configuration.

export const DISCRIMINATOR = 0x83;

export const PDU = {
  lanHello: { 1: 15, 2: 16 },
  p2pHello: 17,
  lsp: { 1: 18, 2: 20 },
  csnp: { 1: 24, 2: 25 },
  psnp: { 1: 26, 2: 27 },
} as const;

export const TLV = {
  areas: 1,
  narrowNeighbors: 2,
  lanNeighbors: 6,
  instance: 7,
  padding: 8,
  lspEntries: 9,
  authentication: 10,
  purgeOriginator: 13,
  neighbors: 22,
  narrowInternalPrefixes: 128,
  protocols: 129,
  narrowExternalPrefixes: 130,
  ipv4Addresses: 132,
  ipv4Prefixes: 135,
  hostname: 137,
  bfdEnabled: 148,
  restart: 211,
  topologyNeighbors: 222,
  topologies: 229,
  ipv6Addresses: 232,
  topologyIpv4Prefixes: 235,
  ipv6Prefixes: 236,
  topologyIpv6Prefixes: 237,
  threeWay: 240,
} as const;

export const PREFIX_SUB_TLV = { attributes: 4, bierInfo: 32 } as const;
/** RFC 7794 §2.1. */
export const PREFIX_ATTRIBUTE = { readvertised: 0x40, node: 0x20 } as const;
export const BIER_SUB_SUB_TLV = { mpls: 1, phpRequest: 2 } as const;

export const AUTHENTICATION = { generic: 3, hmacMd5: 54 } as const;
export const NLPID_IPV4 = 0xcc;
export const NLPID_IPV6 = 0x8e;
/** RFC 5120 §7.5. */
export const TOPOLOGY = { standard: 0, ipv6: 2 } as const;

export const ALL_LEVEL_ROUTERS = { 1: '01:80:c2:00:00:14', 2: '01:80:c2:00:00:15' } as const;
export const ALL_ROUTERS = '09:00:2b:00:00:05';
export const MULTICAST_MACS: readonly string[] = [...Object.values(ALL_LEVEL_ROUTERS), ALL_ROUTERS];
/** Stands for the 802.3 length in frames too long to have one. */
export const ETHERTYPE_JUMBO_LLC = 0x8870;
