# IPTV from a provincial backbone (AS 65001) to a metropolitan network (AS 65002), in one G-BIER sub-domain.
# Each border router tells only the edge routers of the other side's BFR-ids, by IBGP; pb never hears of them.
# See docs/guides/inter-as.md.
#
#          ┌ psr1 ┐                      ┌ bras1 ─ tv1
#   headend┤      ├ pb ─ asbr1 ═ asbr2 ──┤
#          └ psr2 ┘                      └ bras2 ─ tv2
#
# The VPN corp joins a studio at bras2 to an office at psr1.
encapsulation: g-bier
config:
  instances: [{ name: public, mvpn: {} }]

routers:
  psr1:
    config:
      instances: [{ name: corp, mvpn: { rd: 65001:1, route-targets: [65001:100] } }]
      bgp: { as: 65001, router-id: 192.0.2.1, neighbors: [{ address: 2001:db8::4, as: 65001 }] }
  psr2:
    config:
      bgp: { as: 65001, router-id: 192.0.2.2, neighbors: [{ address: 2001:db8::4, as: 65001 }] }
  pb: {}
  asbr1:
    config:
      bgp:
        as: 65001
        router-id: 192.0.2.4
        bier: { distribute: ibgp }
        redistribute:
          from-isis: [{ prefixes: [2001:db8::/112, 2001:db8:a::/48] }]
          to-isis: [{ prefixes: [2001:db8::/112, 2001:db8:a::/48] }]
        neighbors:
          - { address: 2001:db8:f:1::2, as: 65002, bier-domain: true }
          - { address: 2001:db8::1, as: 65001, route-reflector-client: true, next-hop-self: true }
          - { address: 2001:db8::2, as: 65001, route-reflector-client: true, next-hop-self: true }
  asbr2:
    config:
      bgp:
        as: 65002
        router-id: 192.0.2.5
        bier: { distribute: ibgp }
        redistribute:
          from-isis: [{ prefixes: [2001:db8::/112, 2001:db8:a::/48] }]
          to-isis: [{ prefixes: [2001:db8::/112, 2001:db8:a::/48] }]
        neighbors:
          - { address: 2001:db8:f:1::1, as: 65001, bier-domain: true }
          - { address: 2001:db8::6, as: 65002, route-reflector-client: true, next-hop-self: true }
          - { address: 2001:db8::7, as: 65002, route-reflector-client: true, next-hop-self: true }
  bras1:
    config:
      bgp: { as: 65002, router-id: 192.0.2.6, neighbors: [{ address: 2001:db8::5, as: 65002 }] }
  bras2:
    config:
      instances: [{ name: corp, mvpn: { rd: 65002:7, route-targets: [65001:100] } }]
      bgp: { as: 65002, router-id: 192.0.2.7, neighbors: [{ address: 2001:db8::5, as: 65002 }] }

hosts: [headend, tv1, tv2, office, studio]

links:
  - { nodes: [asbr1, asbr2], underlay: false, capture: true }
  - [psr1, psr2, headend]
  - [psr1, pb]
  - [psr2, pb]
  - [pb, asbr1]
  - [asbr2, bras1]
  - [asbr2, bras2]
  - [bras1, tv1]
  - [bras2, tv2]
  - { nodes: [psr1, office], instance: corp }
  - { nodes: [bras2, studio], instance: corp }
