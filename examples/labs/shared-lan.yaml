# Two routers on one LAN. Only the elected forwarder forwards to and from it. See docs/guides/hot-standby.md.
#
#   sender ─┬─ first ──┐
#           │          far ── remote
#   viewer ─┴─ second ─┘

config:
  instances:
    - name: public
      bmld: {}

routers: [first, second, far]
hosts: [sender, viewer, remote]

links:
  - { nodes: [first, second, sender, viewer], name: office }
  - [first, far]
  - [second, far]
  - [far, remote]
