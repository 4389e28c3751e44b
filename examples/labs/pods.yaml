# Pods on two nodes, connected as Calico does it. Each node's bierd takes the pods' veths by the pattern "cali*".
# See docs/guides/containers.md.
#
#   feed, cache ── node1 ── gateway ── node2 ── app1, app2

underlay: kernel
core: ipv4
encapsulation: mpls
tunnel: udp
mtu: 1500

config:
  instances: [{ name: public, interfaces: ['cali*'], bmld: {} }]

routers:
  node1: { config: { bier: { prefix: 10.0.1.2 } }, routes: { to: 0.0.0.0/0, via: 10.0.1.1 } }
  node2: { config: { bier: { prefix: 10.0.2.2 } }, routes: { to: 0.0.0.0/0, via: 10.0.2.1 } }
  gateway:
    bier: false
    routes: [{ to: 10.244.1.0/24, via: 10.0.1.2 }, { to: 10.244.2.0/24, via: 10.0.2.2 }]

hosts: [feed, cache, app1, app2]

links:
  - { nodes: [gateway, node1], capture: true }
  - [gateway, node2]
  - { nodes: [node1, feed], pod: true, addresses: { feed: 10.244.1.1/32 } }
  - { nodes: [node1, cache], pod: true, addresses: { cache: 10.244.1.2/32 } }
  - { nodes: [node2, app1], pod: true, addresses: { app1: 10.244.2.1/32 } }
  - { nodes: [node2, app2], pod: true, addresses: { app2: 10.244.2.2/32 } }
