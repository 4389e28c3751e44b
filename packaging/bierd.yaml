# yaml-language-server: $schema=/usr/share/bierd/bierd.schema.json
#
# An edge router with two core links and one LAN. Put in this router's addresses and interfaces, then:
#   bierd --config /etc/bierd/bierd.yaml --check
#   systemctl enable --now bierd        (after later changes: systemctl reload bierd)
# /usr/share/doc/bierd/docs/reference/configuration.md describes every key.

bier:
  prefix: 2001:db8::1 # this router's address; bierd puts it on lo
  interfaces: [core0, core1] # towards other routers; BIER is accepted on these only
  # allowed-sources: [2001:db8::/32] # and only from these outer sources
  # address-blocks: [2001:db8:b::/64] # every BIER address of the domain; access ports cannot reach them
  sub-domains:
    - id: 1 # the same on all routers, as are encapsulation and bsl
      encapsulation: bierv6
      bsl: 256 # the BitString length
      bfr-id: 1 # this router's own bit; leave it out on a transit router
      address: 2001:db8:b::1 # where other routers send BIER packets; not the same as the prefix

isis: # finds the other routers, on the interfaces above
  net: 49.0001.0000.0000.0001.00 # area 49.0001, then a system id that no other router has
  # authentication: [{ algorithm: hmac-sha-256, key: change me }]

instances: # a transit router needs none
  - name: public # the global table; any other name is a VPN
    interfaces: [lan0] # sources and receivers; IGMP and MLD run here
    bmld: {} # tells the other routers what the receivers want
    # host-interface: bier0 # made by bierd, for programs on this machine

# metrics: {} # for Prometheus, at http://127.0.0.1:9279/metrics
