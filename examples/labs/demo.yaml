# What `bierctl demo` runs: the example network of H3C's BIER white paper.
#
#                            ┌─ D ── tv-d
#                       ┌─ C ┼─ F ── tv-f (does not watch)
#   source ── A ── B ── G    └─ tv-c
#                       └─ E ── tv-e

# No flow is configured: the viewers join with ordinary sockets, and BMLD tells A.
config:
  instances: [{ name: public, bmld: {} }]

routers:
  A: { bfr-id: 5 } # ingress
  B: # transit
  G: { bier: false }
  C: { bfr-id: 1 } # bud: it delivers and forwards
  D: { bfr-id: 2 }
  E: { bfr-id: 3 }
  F: { bfr-id: 4 }

hosts: [source, tv-c, tv-d, tv-e, tv-f]

# The demo reads the BitStrings from the frames on each link.
links:
  - { nodes: [A, source], capture: true }
  - { nodes: [A, B], capture: true }
  - { nodes: [B, G], capture: true }
  - { nodes: [G, C], capture: true }
  - { nodes: [G, E], capture: true }
  - { nodes: [C, tv-c], capture: true }
  - { nodes: [C, D], capture: true }
  - { nodes: [C, F], capture: true }
  - { nodes: [D, tv-d], capture: true }
  - { nodes: [E, tv-e], capture: true }
  - { nodes: [F, tv-f], capture: true }
