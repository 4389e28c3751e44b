# Receivers just join: no flow is configured anywhere. See docs/guides/iptv.md.
#
#   studio ─┐               ┌─ east ─┬─ tv1, tv2 (one LAN)
#           head ── core ───┤        └─ tv3
#   camera ─┘               └─ west ─── tv4

config:
  instances: [{ name: public, bmld: {} }]

routers:
  head: { bfr-id: 1 }
  core:
  east: { bfr-id: 2 }
  west: { bfr-id: 300 } # in the second set

hosts: [studio, camera, tv1, tv2, tv3, tv4]

links:
  - [head, studio] # 10.0.1.2 and 2001:db8:f:1::2
  - [head, camera] # 10.0.2.2 and 2001:db8:f:2::2
  - { nodes: [head, core], capture: true }
  - [core, east]
  - { nodes: [core, west], capture: true }
  - { nodes: [east, tv1, tv2], name: home }
  - { nodes: [east, tv3], capture: true }
  - { nodes: [west, tv4], capture: true }
