# Each source reaches two roots, and each leaf accepts the flow from only one of them. See docs/guides/hot-standby.md.
#
#                       ┌─ one ─┬─ east ─── red-east, tv-east
#   red-source, studio ─┤       ╳
#                       └─ two ─┴─ west ─── red-west, tv-west

config:
  bgp: { as: 65000 }
  instances:
    - { name: red, mvpn: { route-targets: [65000:100] } }
    - { name: public, mvpn: {} }

routers:
  one:
    config:
      # No reflector: in the public instance it would hide one root's route.
      bgp:
        router-id: 192.0.2.1
        neighbors: &leaves [{ address: 2001:db8::3, as: 65000 }, { address: 2001:db8::4, as: 65000 }]
      instances: [{ name: red, mvpn: { rd: 65000:1 } }]
  two:
    config:
      bgp: { router-id: 192.0.2.2, neighbors: *leaves }
      instances: [{ name: red, mvpn: { rd: 65000:2 } }]
  east: # prefers root "one", and reverts to it
    config:
      bgp:
        router-id: 192.0.2.3
        neighbors: &roots [{ address: 2001:db8::1, as: 65000 }, { address: 2001:db8::2, as: 65000 }]
      instances:
        - name: red
          mvpn:
            rd: 65000:3
            dual-root: &revertive { period: 20ms, wait-to-restore: 1s, preferred-root: 2001:db8::1 }
        - { name: public, mvpn: { dual-root: *revertive } }
  west: # prefers root "two", and does not revert
    php-request: true
    config:
      bgp: { router-id: 192.0.2.4, neighbors: *roots }
      instances:
        - name: red
          mvpn:
            rd: 65000:4
            dual-root: &staying { period: 20ms, revert: false, preferred-root: 2001:db8::2 }
        - { name: public, mvpn: { dual-root: *staying } }

hosts: [red-source, studio, red-east, tv-east, red-west, tv-west]

links:
  - { nodes: [one, two, red-source], name: red-feed, instance: red } # the source is 10.0.1.3
  - { nodes: [one, two, studio], name: tv-feed } # 10.0.2.3
  - [one, east]
  - { nodes: [one, west], metric: 15 }
  - [two, east]
  - { nodes: [two, west], metric: 15 }
  - { nodes: [east, red-east], instance: red }
  - [east, tv-east]
  - { nodes: [west, red-west], instance: red }
  - [west, tv-west]
