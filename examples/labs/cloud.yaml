# Three machines that only unicast joins. Each has one interface, one address and a default route. Programs on them
# send and join on bier0. See docs/guides/sites.md.
#
#   paris ── provider ── tokyo
#               │
#              lima

underlay: kernel
core: ipv4
encapsulation: mpls
tunnel: udp
mtu: 1500

config:
  instances: [{ name: public, host-interface: bier0, host-routes: true, bmld: {} }]

routers:
  paris: { bfr-id: 1, config: { bier: { prefix: 10.0.1.2 } }, routes: { to: 0.0.0.0/0, via: 10.0.1.1 } }
  tokyo: { bfr-id: 2, config: { bier: { prefix: 10.0.2.2 } }, routes: { to: 0.0.0.0/0, via: 10.0.2.1 } }
  lima: { bfr-id: 3, config: { bier: { prefix: 10.0.3.2 } }, routes: { to: 0.0.0.0/0, via: 10.0.3.1 } }
  provider: { bier: false }

links:
  - { nodes: [provider, paris], capture: true }
  - [provider, tokyo]
  - [provider, lima]
