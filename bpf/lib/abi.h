// The types and constants that the programs share with the daemon, which reads them from the object's BTF.
#pragma once
#include <linux/types.h>

enum limit {
    MAX_WORDS = 64, // 64-bit words in the longest BitString
    MAX_FRAGMENTS = 256,
    MAX_REPEATED_BYTES = 256, // the most header bytes that each fragment of a payload may repeat
    FRAGMENT_ID_COUNTERS = 4096,
    MAX_SET_COPIES = 2048,  // in one replication set
    MAX_FRAME_BYTES = 9216, // in a notice or a capture
    STAMPED_WORDS = 4,      // words in the longest BitString that stamped replication handles
    ROW_BITS = 64,
    BATCH_SIZE = 16, // DEV_MAP_BULK_SIZE: so many frames may wait on a port for the per-copy program
    BLOCK_OUTPUTS = 32,
    TOKEN_COUNT_BITS = 8,
    ANY_INSTANCE = 0xffff, // higher than any instance's index
    MAX_SHARERS = 64,      // neighbours on one device that stamped replication serves
    BOND_LANES = 64,       // shares into which the entropy divides a bond's traffic
    SET_WAYS = 8,          // replication sets in one bucket, whose keys fill a cache line
    FLOW_CACHE_WAYS = 4,
    BLOCK_BUCKETS = 64,      // of the flow cache
    CPU_QUEUE_FRAMES = 2048, // may wait for each of dataplane.cpus
    SEGMENTER_MTU = 65535,   // the largest of a veth, so that no port's exceeds it
};

// docs/reference/forwarding.md explains each counter.
enum counter {
    BIER_RECEIVED,
    INGRESS_FORWARDED,
    INGRESS_FRAGMENTED,
    TRANSIT_FRAGMENTED,
    EGRESS_FRAGMENTED,
    EGRESS_DELIVERED,
    REPLICATION_PLANNED,
    REPLICATION_QUEUED,
    REPLICATION_SET_MISS,
    SURPLUS_COPY,
    FILLER_SENT,
    ICMP_ERROR_RECEIVED,
    NOTICE_SUPPRESSED,
    ECHO_RECEIVED,
    CAPTURE_LOST,
    ROOT_SWITCHED,
    OFFLOAD_FINISHED,
    HANDED_TO_TC,
    CPU_SPREAD,

    ACCESS_BIER_BLOCKED, // this counter and all later ones report a problem
    ACCESS_UNICAST_BLOCKED,
    CONTROL_GROUP_BLOCKED,
    INGRESS_NO_FLOW,
    INGRESS_NO_RECEIVER,
    INGRESS_WRONG_PORT,
    INGRESS_TOO_BIG,
    PAYLOAD_MALFORMED,
    PAYLOAD_TTL_EXPIRED,
    PAYLOAD_NOT_ROUTABLE,
    UNKNOWN_VLAN,
    OFFLOAD_LOST,

    FOREIGN_MAC,
    SOURCE_NOT_ALLOWED,
    TUNNEL_UNKNOWN_SENDER,
    TUNNEL_BAD_CHECKSUM,
    TRUNCATED,
    NOT_BIER,
    BAD_OPTION,
    BAD_NIBBLE,
    BAD_VERSION,
    BAD_BSL,
    UNKNOWN_BIFT,
    EMPTY_BITSTRING,
    TTL_EXPIRED,
    NO_ROUTE,
    NO_NEXT_HOP,
    PHP_UNSUPPORTED_PAYLOAD,

    EGRESS_UNKNOWN_ROOT,
    EGRESS_UNSUPPORTED_PAYLOAD,
    EGRESS_NO_FLOW,
    EGRESS_WRONG_ROOT,
    EGRESS_WRONG_VPN,
    EGRESS_SPARE_ROOT,
    EGRESS_NO_RECEIVER,

    PORT_MTU_EXCEEDED,
    FRAGMENT_LIMIT,
    NO_HEADROOM,
    COPY_LOST,
    CPU_QUEUE_FULL,
    COUNTER_COUNT,
};

// ORed with the instance's index in a value of `roots`.
enum root_flag {
    ROOT_WRONG_VPN = 1 << 16,
};

// An IPv6 address, or an IPv4 address in the first four bytes.
struct address {
    __u64 halves[2];
};

struct traffic {
    __u64 packets;
    __u64 bytes;
};

enum port_role {
    PORT_CORE,
    PORT_ACCESS,
    PORT_HOST,
    PORT_DAEMON,
    PORT_IDLE,   // this hook leaves its frames alone: a trunk that is no port, or in XDP a port that is on tc
    PORT_MEMBER, // of a bond, or the virtual function of a synthetic NIC
};

// Copies, counted under the phase in which their packet was planned; see `phase` in lib/maps.h.
struct copy_counts {
    __u64 by_phase[2];
};

// Each CPU and each hook has its own copy, so the queue and the traffic counters need no locks. The fields
// that every packet touches come first.
struct port {
    __u32 ifindex;
    enum port_role role;
    __u16 mac[3];
    __u16 vlan;
    __u32 instance;
    __u32 pending_copies; // copies of packet pending_sequence that have yet to pass
    struct traffic sent;
    struct copy_counts finished;
    struct traffic received;
    struct copy_counts planned; // copies of the packets that this port received
    __u32 takes_offloads;       // senders on this port may leave checksums to the hardware
    __u16 segments_sent;        // into the segmenter; see lib/segmenter.h
    __u16 segments_back;        // out of the segmenter
    __u64 token;
    __u32 mtu;
    __u32 max_length; // of a finished copy: the MTU, or that of a host interface's outer end
    __u32 device;     // the slot of a VLAN's trunk or of a member's master, or else the port's own slot
    __u32 queue_base; // a multiple of BLOCK_OUTPUTS, as is the queue's depth
    __u32 queue_mask;
    __u32 queue_head;
    __u32 queue_tail;
    __u64 pending_sequence; // the last packet that may bring surplus copies (on tc: any copies)
    __u32 batch_frames;     // frames since surplus copies were first expected; see replicate/flush.h
    __u32 batch_has_wanted; // whether any of those frames was not surplus
    __u16 is_isolated;
    __u16 is_raw_ip;     // see lib/raw_ip.h
    __u32 max_fragments; // per output: as many as the queue and the fallback devmap have room for
    __u32 next_sharer;   // see replicate/sharers.h
};

// The fields of a port that stamped replication reads.
struct stamped_port {
    __u64 token; // random, above a copy count of 1; see replicate/tokens.h
    __u16 mtu;   // 0 if stamped replication must not use the port
    __u16 max_length;
    __u32 device;
};

// How many entries a port has in each of the two fallback devmaps.
struct fallback_share {
    __u32 copies;
    __u32 fragment_copies;
};

enum address_role {
    ADDRESS_BIER,
    ADDRESS_BIER_PHP,
    ADDRESS_SOURCE,
};

// One BitString length of one sub-domain over IPv6, indexed by sub-domain << 3 | BSL code.
struct length {
    struct address address;
    __u32 first_bift;
    __u16 sets; // 0 where the length is not configured
    __u8 words;
    __u8 checks_bsl;
    __u8 options[4];          // the first bytes of a valid options header, with next header 0
    __u8 second_word[2];      // the expected version and BSL of the BIER header
    __u8 second_word_mask[2]; // which bits of second_word must match
};

// A local MPLS label or Ethernet BIFT-id, indexed by 2 * (id % settings.rfc8296_slots), plus 1 for MPLS.
struct rfc8296_bift {
    __u32 id;
    __u32 index;
    __u8 words; // 0 in an empty slot
    __u8 bsl_code;
    __u8 sub_domain;
    __u8 has_tunnel;
};

// The BIFT of one sub-domain, BitString length and set, in one bank.
struct bift {
    __u32 first_row;
    __u32 tables;              // ECMP tables, each with one row per word of the BitString
    __u32 first_port_neighbor; // each table has one port_neighbors entry per port slot
    __u32 own_word;
    __u64 own_bit;                   // 0 unless this router's BFR-id is in this set
    __u64 other_bits[STAMPED_WORDS]; // every bit of the BitString but own_bit
};

// For each bit of one BitString word, the index of its BIFT entry. settings.bit_hash gives the order.
struct bift_row {
    __u32 entries[ROW_BITS];
};

enum entry_kind {
    ENTRY_NO_ROUTE,
    ENTRY_NO_NEXT_HOP,
    ENTRY_NEIGHBOR,
};

struct macs {
    __u32 words[3];
};

// One neighbour in one table. The map holds only settings.words words of the F-BM, or STAMPED_WORDS if that
// is more.
struct bift_entry {
    enum entry_kind kind;
    __u32 port;
    __u32 meter;
    __u16 words;
    __be16 ether_type;
    __u16 popped;     // header bytes that are popped for a PHP neighbour
    __u16 sharers;    // in the first entry of a device, how many in a row are on that device
    __u32 first_word; // of the BIER header, with TTL 0
    struct macs macs;
    // 0 without a tunnel. Else the bytes that it adds, and those by which its MTU is below the port's.
    __u32 tunnel_cost;
    struct address address;
    struct stamped_port stamped;
    __u64 fbm[MAX_WORDS];
};

struct instance {
    struct address source;
    __u32 tag; // names the instance to the daemon
    __u32 words;
    __u32 bsl_code;
    __u32 bfir_id;
    __u32 max_payload;
    __u32 overhead;
    __u32 has_long_header;
    __u32 ipv4_label; // 0 for none
    __u32 ipv6_label;
    __u32 reports_sources;
};

// The key of every prefix table. `length` counts the bits of the instance and family too.
struct prefix_key {
    __u32 length;
    __u16 instance;
    __u16 family;
    struct address address;
};

// A source's RPF interface, and whether this router forwards the source's traffic from there.
struct rpf_route {
    __u32 port; // or NO_PORT
    __u16 forwards;
    __u16 is_loose; // the egress may deliver to the port
};

// What isolated ports may reach at one of this router's addresses. Each value includes the earlier ones.
enum local_services {
    SERVES_NOTHING,
    SERVES_BGP,
    SERVES_PIM,
    SERVES_LINK,
};

// The TCP ports of a BGP neighbour's sessions.
struct bgp_neighbor {
    struct address listen_address; // zero for any
    __u32 listen_port;             // zero if the neighbour may not call
    __u32 remote_port;
};

enum network_kind {
    NETWORK_NONE,
    NETWORK_VXLAN,
    NETWORK_NVGRE,
    NETWORK_GENEVE,
};

struct flow_key {
    struct address source; // zero in (*,G)
    struct address group;
    __u16 instance;
    __u8 family;
    __u8 network_kind;
    __u32 network_id;
};

// What to do with a flow's packets. An action and its lists never change while a flow points at them. Index 0
// ends a list.
struct action {
    __u32 first_set;
    __u32 first_port;
    __u8 checks_rpf;
    __u8 checks_root;
    __u8 control;
    __u8 by_network;
    __u8 has_tc_port;
    __u32 watch; // index in root_watches; 0 without a standby root
    struct address root;
};

// When one root last sent, and the fingerprint of its last datagram; see forward/dual_root.h.
struct root_activity {
    __u64 last_seen;
    __u64 silent_since;
    __u64 last_packet;
};

// The failover state of a flow with a primary and a standby root. Times are in nanoseconds.
struct root_watch {
    struct address standby;
    __u64 period;
    __u64 wait_to_restore;
    __u32 reverts;
    __u32 active;
    __u64 restoring_since;
    __u32 sync_attempts;
    __u32 is_new; // until the primary has delivered: the standby may merely have answered first
    struct root_activity roots[2];
};

// One set's BitString in an action's list. The map holds only settings.words words of it.
struct set_cell {
    __u32 next;
    __u32 bift; // settings.bift_count or more for a set beyond max-si
    __u64 bits[MAX_WORDS];
};

struct port_cell {
    __u32 next;
    __u32 port;
};

enum notice_kind {
    NOTICE_TOO_BIG,
    NOTICE_ICMP_ERROR,
    NOTICE_UNKNOWN_SOURCE,
    NOTICE_WRONG_PORT,
    NOTICE_ECHO,
    NOTICE_ROOT_SWITCHED,
    NOTICE_SET_WANTED,
    NOTICE_KIND_COUNT,
};

struct notice {
    enum notice_kind kind;
    __u32 ifindex;
    __u32 mtu;
    __u8 frame[MAX_FRAME_BYTES];
};

struct capture_filter {
    struct address source;
    struct address group;
    __u32 one_in;
    __u32 snap_length;
    __u8 incoming;
    __u8 outgoing;
    __u8 problems_only;
    __u8 family; // 0 for any flow
    __u8 has_source;
    __u8 has_group;
};

struct captured {
    __u64 time;
    __u32 matched; // frames that have passed the filter on this CPU, for one_in
    __u32 ifindex;
    __u32 length;
    __u32 kept;
    enum counter problem; // 0 for none
    __u8 is_outgoing;
    __u8 is_dropped;
    __u8 frame[MAX_FRAME_BYTES];
};

// A plan's output ports, one entry for each copy. `key` is the sum of their tokens.
struct replication_set {
    __u64 key;
    __u32 copies;
    __u32 ports[MAX_SET_COPIES];
};

// The frames that wait for one CPU. Each side writes a cache line of its own.
struct cpu_queue {
    __u64 queued;
    __u64 known_taken; // `taken`, as the queueing CPUs last read it
    __u64 senders_padding[6];
    __u64 taken;
    __u64 takers_padding[7];
};

// The copies that bierd_finish has let through since the kernel last called a driver.
struct batch {
    __u32 device;
    __u32 copies;
};

// Constant once loaded, so the verifier removes the code that a router does not need.
struct settings {
    __u64 bit_hash; // a de Bruijn sequence: multiplied by a single bit, its top six bits identify that bit
    struct address tunnel_address; // the BFR-prefix
    __u32 tunnel_address_sum;      // of its 16-bit words, for checksums
    __u32 words;
    __u32 port_slots;
    __u32 port_slot_factor;
    __u32 daemon_port;
    __u32 segmenter_entry; // the ifindexes of the segmenter's two ends
    __u32 segmenter_exit;
    __u32 bift_count;
    __u32 ecmp_seed;
    __u32 flow_cache_buckets;
    __u32 set_buckets;
    __u32 spread_cpus;   // how many dataplane.cpus has
    __u32 transmit_cpus; // CPUs from this number on have no transmit ring for XDP; 0 if all have
    __u32 rfc8296_slots; // 0 without MPLS and Ethernet
    __u8 epoch;
    __u8 ttl;
    __u8 option_type;
    __u8 filters_sources;
    __u8 mixes_lengths;
    __u8 takes_offloads;
    __u8 has_ipv6;
    __u8 has_vlans; // in XDP
    __u8 has_bonds;
    __u8 has_members;
    __u8 has_tc_ports;
    __u8 has_raw_ip_ports;
    __u8 has_hotplug;
    __u8 splits_frames; // some device may put few of a frame's bytes in its first buffer
    __u8 traces_refusals;
    __u8 has_isolation;
    __u8 has_long_headers;
    __u8 takes_popped; // accepts packets whose RFC 8296 header the penultimate hop has popped
    __u8 popped_sub_domain;
    __u8 tunnel_length; // of the IP and UDP headers; 0 if no sub-domain has a tunnel
    __u8 tunnel_takes_popped;
    __u8 always_fragments; // also IPv4 with DF, and IPv6
    __u8 reorders_loads;   // true on any CPU but x86
};
