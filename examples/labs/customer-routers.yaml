# A source and a viewer behind customer routers, which speak PIM to the PEs of a VPN. See docs/guides/pim.md.
#
#                              ┌─ pe2 ─┐
#   source ─── ce1 ─── pe1 ────┤       ├─ office ─┬─ ce2 ─── viewer
#                              └─ pe3 ─┘          └─ desk
#
# ce2 joins through pe2, but pe3 is the office's DR and serves desk. When both forward a flow, an Assert picks one.

routers:
  pe1:
    config:
      bgp:
        as: 65000
        router-id: 192.0.2.1
        neighbors:
          - { address: 2001:db8::2, as: 65000, route-reflector-client: true }
          - { address: 2001:db8::3, as: 65000, route-reflector-client: true }
      instances:
        - name: red
          mvpn: { rd: 65000:1, route-targets: [65000:100] }
          pim: &own-rp # each PE is the RP of its site
            rendezvous-points:
              - { address: 10.255.0.1, local: true }
              - { address: 2001:db8:ff::1, local: true }
          source-routes:
            - { prefix: 10.0.1.0/24, interface: to-ce1 }
            - { prefix: 2001:db8:f:1::/64, interface: to-ce1 }
  pe2:
    config:
      bgp: { as: 65000, router-id: 192.0.2.2, neighbors: [{ address: 2001:db8::1, as: 65000 }] }
      instances: [{ name: red, mvpn: { rd: 65000:2, route-targets: [65000:100] }, pim: *own-rp }]
  pe3:
    config:
      bgp: { as: 65000, router-id: 192.0.2.3, neighbors: [{ address: 2001:db8::1, as: 65000 }] }
      instances:
        - { name: red, mvpn: { rd: 65000:3, route-targets: [65000:100] }, pim: { <<: *own-rp, dr-priority: 10 } }
  ce1:
    config:
      instances:
        - name: red
          pim: &rp
            rendezvous-points: [{ address: 10.255.0.1 }, { address: 2001:db8:ff::1 }]
          source-routes:
            - { prefix: 0.0.0.0/0, interface: to-pe1 }
            - { prefix: '::/0', interface: to-pe1 }
  ce2:
    config:
      instances:
        - name: red
          pim: *rp
          source-routes:
            - { prefix: 0.0.0.0/0, interface: office, next-hop: 10.0.5.1 }
            - { prefix: '::/0', interface: office, next-hop: 2001:db8:f:5::1 }

hosts: [source, viewer, desk]

links:
  - { nodes: [ce1, source], instance: red } # 10.0.1.2 and 2001:db8:f:1::2
  - { nodes: [pe1, ce1], instance: red, capture: true }
  - [pe1, pe2]
  - [pe1, pe3]
  - { nodes: [pe2, pe3, ce2, desk], instance: red, name: office }
  - { nodes: [ce2, viewer], instance: red }
