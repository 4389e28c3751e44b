# An EVPN-VXLAN fabric on FRR, whose flooding rides BIER. See docs/guides/beside-frr.md.
#
#        spine1     spine2
#       each linked to each
#     leaf1     leaf2   leaf3
#    │     │      │    │     │
#  red1  blue1  red2  red3  blue3

underlay: ebgp
core: ipv4
encapsulation: mpls
tunnel: udp

config:
  instances: [{ name: public, host-interface: bier0, bmld: {} }]

routers:
  leaf1: # its VTEP address is its BFR-prefix, 10.255.0.1
  leaf2:
  leaf3:
  spine1: { as: 65100 }
  spine2: { as: 65100 }

hosts: [red1, red2, red3, blue1, blue3]

links:
  - { nodes: [leaf1, spine1], capture: true }
  - { nodes: [leaf1, spine2], capture: true }
  - { nodes: [leaf2, spine1], capture: true }
  - { nodes: [leaf2, spine2], capture: true }
  - [leaf3, spine1]
  - [leaf3, spine2]
  - { nodes: [leaf1, red1], vni: 100, addresses: { red1: 192.168.1.1/24 } }
  - { nodes: [leaf2, red2], vni: 100, addresses: { red2: 192.168.1.2/24 } }
  - { nodes: [leaf3, red3], vni: 100, addresses: { red3: 192.168.1.3/24 } }
  - { nodes: [leaf1, blue1], vni: 200, addresses: { blue1: 192.168.2.1/24 } }
  - { nodes: [leaf3, blue3], vni: 200, addresses: { blue3: 192.168.2.3/24 } }
