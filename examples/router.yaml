# An edge router with two core links. docs/reference/configuration.md describes every key.
# Check a file without running it: bierd --config router.yaml --check

bier:
  prefix: 2001:db8::1 # the BFR-prefix; bierd puts it on lo
  interfaces: [core0, core1] # BIER packets are accepted on these only
  allowed-sources: [2001:db8::/32] # and only from these outer sources
  address-blocks: [2001:db8:b::/64] # every BIER address of the domain; access ports cannot reach them
  sub-domains:
    - id: 1
      bfr-id: 1 # leave it out on a transit router
      encapsulation: bierv6 # or g-bier
      bsl: 256 # the BitString length, or a list of them
      address: 2001:db8:b::1 # End.BIER SID or MPRA; not the same as the prefix
      static-neighbors: # the next hop comes from the kernel's route to each address
        - { address: 2001:db8:b::2, bfr-ids: [2, 5-9] }
        - { address: 2001:db8:b::3, bfr-ids: [3], php: true } # gets packets without the BIER header

instances:
  - name: public # the global table; any other name is a VPN
    sub-domain: 1
    interfaces: [access0] # sources and receivers
    host-interface: bier0 # made by bierd, for programs on this machine
    static-flows: # what enters the domain here, and the routers that get it
      - { source: 198.51.100.2, group: 232.1.1.1, bfr-ids: [2, 3] }
      - { group: ff3e::8000:1, bfr-ids: [5-9] } # from any source
    static-joins: # what leaves the domain here
      - { group: 232.1.1.2, interface: access0 }
      - { group: 232.1.1.2, interface: bier0 }
    static-roots: [2001:db8::/112] # the outer sources of the other routers' public instances
    source-routes: # sources behind a customer router; none is needed for a subnet, or a route of public or a VRF
      - { prefix: 203.0.113.0/24, interface: access0, next-hop: 198.51.100.254 }

  - name: red
    sub-domain: 1
    interfaces: [access1]
    source-address: 2001:db8:a:1::1 # the outer source, by which egress routers know the VPN
    static-flows:
      - { group: 239.1.1.1, bfr-ids: [2] }
    static-roots: [2001:db8:a:1::/64]

log:
  level: info
