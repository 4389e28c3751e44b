# A metro network with two core paths and a non-BIER router. The README's picture is drawn from it:
#
#   bierctl lab exec metro headend -- bierctl show topology --flow 232.1.1.1 --format svg

routers:
  headend: { bfr-id: 1 }
  core1:
  core2:
  legacy: { bier: false }
  north: { bfr-id: 2 }
  harbour: { bfr-id: 3 }
  east: { bfr-id: 4 }
  west: { bfr-id: 5 }
  south: { bfr-id: 6 }
  airport: { bfr-id: 7, php-request: true }

hosts: [studio, tv2, tv3, tv4, tv6, tv7]

links:
  - [headend, studio]
  - [headend, core1]
  - [headend, core2]
  - [core1, north]
  - [north, harbour]
  - [core1, east]
  - [core2, east]
  - [core2, legacy]
  - [legacy, south]
  - [legacy, airport]
  - [core2, west]
  - [north, tv2]
  - [harbour, tv3]
  - [east, tv4]
  - [south, tv6]
  - [airport, tv7]

flows:
  - { sender: studio, group: 232.1.1.1, receivers: [tv2, tv3, tv4, tv6, tv7] }
