# Inclusive and wildcard tunnels, and one source address at two sites. See docs/guides/mvpn.md.
#
#   red-source, blue-source ─── head ──┐      ┌─ east ─── red-east, blue-east
#                                      ├─ rr ─┤
#                  red-twin ─── spare ─┘      └─ west ─── red-west, blue-west

config:
  bgp:
    as: 65000
    neighbors: [{ address: 2001:db8::3, as: 65000 }]
  instances:
    - name: red # a flow goes to every member, until its rate passes the threshold
      mvpn:
        rd: 65000:1
        route-targets: [65000:100]
        tunnel: inclusive
        switch-to-selective: { threshold: 200kbps, hold-down: 2s }
    - name: blue # a flow goes to every leaf that wants any of the root's flows
      mvpn: { rd: 65000:2, route-targets: [65000:200], tunnel: wildcard }

routers:
  head: { config: { bgp: { router-id: 192.0.2.1 } } }
  spare:
    config:
      bgp: { router-id: 192.0.2.2 }
      instances: [{ name: red, mvpn: { rd: 65000:11 } }] # or the reflector would hide its route
  rr:
    config:
      bgp:
        router-id: 192.0.2.3
        neighbors:
          - { address: 2001:db8::1, as: 65000, route-reflector-client: true }
          - { address: 2001:db8::2, as: 65000, route-reflector-client: true }
          - { address: 2001:db8::4, as: 65000, route-reflector-client: true }
          - { address: 2001:db8::5, as: 65000, route-reflector-client: true }
  east: { config: { bgp: { router-id: 192.0.2.4 } } }
  west:
    config:
      bgp: { router-id: 192.0.2.5 }
      instances: [{ name: red, mvpn: { upstream-selection: highest } }] # spare, where east takes head

hosts: [red-source, red-twin, blue-source, red-east, blue-east, red-west, blue-west]

links:
  # Both red sources are 10.9.9.2 and 2001:db8:9::2.
  - { nodes: [head, red-source], instance: red, subnets: [10.9.9.0/24, 2001:db8:9::/64] }
  - { nodes: [spare, red-twin], instance: red, subnets: [10.9.9.0/24, 2001:db8:9::/64] }
  - { nodes: [head, blue-source], instance: blue } # 10.0.3.2 and 2001:db8:f:3::2
  - [head, rr]
  - [spare, rr]
  - [rr, east]
  - { nodes: [rr, west], capture: true }
  - { nodes: [east, red-east], instance: red }
  - { nodes: [east, blue-east], instance: blue }
  - { nodes: [west, red-west], instance: red }
  - { nodes: [west, blue-west], instance: blue }
