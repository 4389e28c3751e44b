# Two VPNs whose sources have the same address, and the public instance, over BIERv6 as the RFCs have it.
# See docs/guides/mvpn.md.
#
#   red-source ──┐               ┌─ east ─── red-east, blue-east, tv-east
#   blue-source ─┼─ head ── rr ──┤
#   studio ──────┘               └─ west ─── red-west, blue-west, tv-west

encapsulation: bierv6

config:
  bgp:
    as: 65000
    neighbors: [{ address: 2001:db8::2, as: 65000 }]
  instances:
    - { name: red, mvpn: { profile: rfc, rd: 65000:1, route-targets: [65000:100] } }
    - { name: blue, mvpn: { profile: rfc, rd: 65000:2, route-targets: [65000:200] } }
    - { name: public, mvpn: { profile: rfc } }

routers:
  head: { config: { bgp: { router-id: 192.0.2.1 } } }
  rr:
    config:
      bgp:
        router-id: 192.0.2.2
        neighbors:
          - { address: 2001:db8::1, as: 65000, route-reflector-client: true }
          - { address: 2001:db8::3, as: 65000, route-reflector-client: true }
          - { address: 2001:db8::4, as: 65000, route-reflector-client: true }
  east: { config: { bgp: { router-id: 192.0.2.3 } } }
  west: { config: { bgp: { router-id: 192.0.2.4 } }, php-request: true }

hosts: [red-source, blue-source, studio, red-east, blue-east, tv-east, red-west, blue-west, tv-west]

links:
  # Both sources are 10.9.9.2 and 2001:db8:9::2.
  - { nodes: [head, red-source], instance: red, subnets: [10.9.9.0/24, 2001:db8:9::/64] }
  - { nodes: [head, blue-source], instance: blue, subnets: [10.9.9.0/24, 2001:db8:9::/64] }
  - [head, studio] # 10.0.3.2 and 2001:db8:f:3::2
  - [head, rr]
  - { nodes: [rr, east], capture: true }
  - { nodes: [rr, west], capture: true }
  - { nodes: [east, red-east], instance: red }
  - { nodes: [east, blue-east], instance: blue }
  - [east, tv-east]
  - { nodes: [west, red-west], instance: red }
  - { nodes: [west, blue-west], instance: blue }
  - [west, tv-west]
