# A tree to break on purpose; docs/guides/troubleshooting.md shows how.
#
#   head -- core -- east -- far
#            |
#           west
routers:
  head: { bfr-id: 1 }
  core: {}
  east: { bfr-id: 3 }
  far: { bfr-id: 300 }
  west: { bfr-id: 5, php-request: true }
links:
  - [head, core]
  - [core, east]
  - [east, far]
  - [core, west]
