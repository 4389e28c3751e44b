# Equal-cost paths, a LAN, a non-BIER router, penultimate hop popping and three sets.
#
#                  ┌─ left ──┐         ┌─ near ── tv1
#   source ── head ┤         ├─ hub ─ core-lan
#                  └─ right ─┘         ├─ popper ── tv2
#                                      └─ plain ── far ── tv3, tv4
encapsulation: g-bier
bsl: 64

routers:
  head: { bfr-id: 1 }
  left:
  right:
  hub:
  near: { bfr-id: 64 } # the last of set 0
  popper: { bfr-id: 65, php-request: true } # the first of set 1
  plain: { bier: false }
  far: { bfr-id: 1000 } # in set 15

hosts: [source, tv1, tv2, tv3, tv4]

links:
  - { nodes: [head, left], capture: true }
  - { nodes: [head, right], capture: true }
  - [left, hub]
  - [right, hub]
  - { nodes: [hub, near, popper, plain], name: core-lan }
  - [plain, far]
  - [head, source]
  - [near, tv1]
  - [popper, tv2]
  - [far, tv3, tv4]

flows:
  - { sender: source, group: 232.1.1.1, receivers: [tv1, tv2, tv3, tv4] }
  - { sender: source, group: 'ff3e::8000:1', receivers: [tv1, tv2, tv3, tv4] }
  - { sender: source, group: 239.1.1.1, receivers: [tv2, tv3], any-source: true }
