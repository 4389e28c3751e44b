# A leaf-spine fabric whose leaves are VXLAN endpoints. docs/guides/vxlan.md adds the tenants.
#
#      spine1     spine2
#     each linked to each
#   leaf1   leaf2   leaf3

config:
  instances: [{ name: public, host-interface: bier0, bmld: {} }]

routers:
  leaf1: { bfr-id: 1 } # its VTEP address is its BFR-prefix, 2001:db8::1
  leaf2: { bfr-id: 2 }
  leaf3: { bfr-id: 3 }
  spine1:
  spine2:

links:
  - [leaf1, spine1]
  - [leaf1, spine2]
  - [leaf2, spine1]
  - [leaf2, spine2]
  - { nodes: [leaf3, spine1], capture: true }
  - { nodes: [leaf3, spine2], capture: true }
