# Four VPNs on the same routers, each in a sub-domain with another encapsulation. See docs/guides/mpls.md.
#
#   source-1 … source-4 ── a ── b ── c ── tv-1 … tv-4

encapsulation: bierv6

config:
  bier:
    sub-domains:
      - { id: 2, encapsulation: g-bier }
      - { id: 3, encapsulation: mpls, first-label: 16000 }
      - { id: 4, encapsulation: ethernet, bsl: 4096 }
  instances:
    - { name: vpn2, sub-domain: 2 }
    - { name: vpn3, sub-domain: 3 }
    - { name: vpn4, sub-domain: 4 }

routers:
  a:
    config:
      bier: { sub-domains: [{ id: 2, bfr-id: 1 }, { id: 3, bfr-id: 1 }, { id: 4, bfr-id: 1 }] }
  b:
  c:
    config:
      bier: { sub-domains: [{ id: 2, bfr-id: 3 }, { id: 3, bfr-id: 300 }, { id: 4, bfr-id: 4096 }] }

hosts: [source-1, source-2, source-3, source-4, tv-1, tv-2, tv-3, tv-4]

links:
  - [a, b]
  - { nodes: [b, c], capture: true }
  - { nodes: [a, source-1], instance: vpn1 }
  - { nodes: [a, source-2], instance: vpn2 }
  - { nodes: [a, source-3], instance: vpn3 }
  - { nodes: [a, source-4], instance: vpn4 }
  - { nodes: [c, tv-1], instance: vpn1 }
  - { nodes: [c, tv-2], instance: vpn2 }
  - { nodes: [c, tv-3], instance: vpn3 }
  - { nodes: [c, tv-4], instance: vpn4 }

flows:
  - { sender: source-1, group: 239.1.1.1, receivers: [tv-1], any-source: true }
  - { sender: source-2, group: 239.1.1.1, receivers: [tv-2], any-source: true }
  - { sender: source-3, group: 239.1.1.1, receivers: [tv-3], any-source: true }
  - { sender: source-4, group: 239.1.1.1, receivers: [tv-4], any-source: true }
