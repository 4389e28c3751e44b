/** What one router can hold. docs/reference/limits.md explains each. */
export const LIMITS = {
  /** Core ports, access ports and host interfaces together. */
  ports: 1024,
  /** The numbers of `dataplane.cpus` are below this. */
  cpus: 8192,
  instances: 4096,
  neighbors: 4096,
  /** In one sub-domain's `routers`. Each may be a neighbour, through a tunnel. */
  listedRouters: 2048,
  /** Sub-domains with `routers`: as many as one hello has room for. */
  routerLists: 32,
  /** Equal-cost BIFTs per set. */
  ecmpTables: 16,
  /** The most that `dataplane.max-flows` may be. */
  flows: 4_000_000,
  /** Prefixes in each of: roots, BIER addresses, allowed sources. */
  prefixes: 131_072,
  /** The kernel's routes that RPF keeps, of one table and family. */
  kernelRoutes: 32_768,
  /** VPN names announced by other routers. The same name from two routers counts twice. */
  rootNames: 262_144,
} as const;
