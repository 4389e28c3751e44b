# Three sites in a WireGuard mesh. Each gateway has one device, wg0, which is its core port. See docs/guides/sites.md.
#
#   studio ── paris ── internet ── tokyo ── tv1
#                         │
#                        lima ── tv2

underlay: kernel
core: ipv4
encapsulation: mpls
tunnel: udp
mtu: 1500

config:
  bier: { interfaces: [wg0] }
  instances: [{ name: public, bmld: {} }]

routers:
  paris: { config: { bier: { prefix: 10.9.0.1 } }, routes: { to: 0.0.0.0/0, via: 10.0.1.1 } }
  tokyo: { config: { bier: { prefix: 10.9.0.2 } }, routes: { to: 0.0.0.0/0, via: 10.0.2.1 } }
  lima: { config: { bier: { prefix: 10.9.0.3 } }, routes: { to: 0.0.0.0/0, via: 10.0.3.1 } }
  internet: { bier: false }

hosts: [studio, tv1, tv2]

links:
  - { nodes: [internet, paris], capture: true }
  - [internet, tokyo]
  - [internet, lima]
  - { nodes: [paris, tokyo, lima], name: wg0, wireguard: true, subnets: 10.9.0.0/24 }
  - [paris, studio] # 10.0.5.2
  - [tokyo, tv1]
  - [lima, tv2]
