# An IPv4 core on FRR's OSPF. p2 and p3 run only FRR, and BIER passes them in UDP. See docs/guides/beside-frr.md.
#
#                 ┌─ p1 ── p2 ─┬─ east ── tv1
#   studio ── head             │               p2 and p4 are each linked to east and west
#                 └─ p3 ── p4 ─┴─ west ── tv2

underlay: ospf
core: ipv4
encapsulation: mpls
tunnel: udp

config:
  instances: [{ name: public, bmld: {} }]

routers:
  head: # 10.255.0.1
  east:
  west:
  p1:
  p2: { bier: false }
  p3: { bier: false }
  p4:

hosts: [studio, tv1, tv2]

links:
  - [head, studio] # 10.0.1.2
  - [east, tv1]
  - [west, tv2]
  - { nodes: [head, p1], capture: true }
  - [p1, p2]
  - [p2, east]
  - [p2, west]
  - { nodes: [head, p3], metric: 15, capture: true } # the backup
  - [p3, p4]
  - [p4, east]
  - [p4, west]
