# A leaf-spine fabric on FRR's unnumbered EBGP, with BIERv6. spine2 runs only FRR. See docs/guides/beside-frr.md.
#
#      spine1     spine2
#     each linked to each
#   leaf1   leaf2   leaf3
#     │       │       │
#   feed   trader1 trader2

underlay: ebgp

config:
  instances: [{ name: public, bmld: {} }]

routers:
  leaf1: # 2001:db8::1, AS 65001
  leaf2:
  leaf3:
  spine1: { as: 65100 }
  spine2: { as: 65100, bier: false }

hosts: [feed, trader1, trader2]

links:
  - [leaf1, feed] # 10.0.1.2 and 2001:db8:f:1::2
  - [leaf2, trader1]
  - [leaf3, trader2]
  - { nodes: [leaf1, spine1], capture: true }
  - { nodes: [leaf1, spine2], capture: true }
  - [leaf2, spine1]
  - [leaf2, spine2]
  - [leaf3, spine1]
  - [leaf3, spine2]
