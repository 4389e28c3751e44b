# The smallest useful lab: an ingress, a transit router and an egress.
routers: [a, b, c]
hosts: [source, viewer]
links:
  - [a, b]
  - [b, c]
  - [a, source]
  - [c, viewer]
flows:
  - { sender: source, group: 232.1.1.1, receivers: [viewer] }
  - { sender: source, group: 'ff3e::8000:1', receivers: [viewer] }
