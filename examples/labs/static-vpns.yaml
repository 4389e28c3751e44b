# Two VPNs with the same addresses and the same (S,G), kept apart by their outer sources.
underlay: static
routers: [pe1, pe2]
hosts: [red-source, blue-source, red-tv, blue-tv]
links:
  - [pe1, pe2]
  - { nodes: [pe1, red-source], instance: red, subnets: 192.168.1.0/24 }
  - { nodes: [pe1, blue-source], instance: blue, subnets: 192.168.1.0/24 }
  - { nodes: [pe2, red-tv], instance: red, subnets: 192.168.2.0/24 }
  - { nodes: [pe2, blue-tv], instance: blue, subnets: 192.168.2.0/24 }
flows:
  - { sender: red-source, group: 232.1.1.1, receivers: [red-tv] }
  - { sender: blue-source, group: 232.1.1.1, receivers: [blue-tv] }
