// Everything that the programs and the daemon share. The daemon reads these layouts from the object's BTF.
#pragma once
#include <linux/types.h>

enum limit {
    MAX_WORDS = 64, // 64-bit words in the longest BitString
    MAX_FRAGMENTS = 256,
    MAX_REPEATED_BYTES = 256, // of a payload's headers, in each of its fragments
    FRAGMENT_ID_COUNTERS = 4096,
    MAX_SET_COPIES = 2048,
    MAX_FRAME_BYTES = 9216, // in a notice or a capture
    STAMPED_WORDS = 4,      // in the longest that takes the direct way
    ROW_BITS = 64,
    BATCH_SIZE = 16, // DEV_MAP_BULK_SIZE: so many frames may wait on a port for the per-copy program
    BLOCK_OUTPUTS = 32,
    TOKEN_COUNT_BITS = 8,
    ANY_INSTANCE = 0xffff, // above every index of one
};

// docs/reference/forwarding.md explains each.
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

    ACCESS_BIER_BLOCKED, // the first of those that tell of a problem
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
    COUNTER_COUNT,
};

// Beside the instance, in a value of `roots`.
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
    PORT_TRUNK, // only its VLANs are ports
};

// Copies by the phase that their packet was planned in; see `phase` in lib/maps.h.
struct copy_counts {
    __u64 by_phase[2];
};

// One per CPU, so that the queue and the traffic are written without locks. What each packet needs is first.
struct port {
    __u32 ifindex;
    enum port_role role;
    __u16 mac[3];
    __u16 vlan;
    __u32 instance;
    __u32 pending_copies; // copies of the last packet for a cover that have yet to pass
    struct traffic sent;
    struct copy_counts finished;
    struct traffic received;
    struct copy_counts planned; // of the packets that came in here
    __u32 takes_offloads;       // a sender may have left its checksum unfinished
    __u16 segments_sent;        // into the segmenter
    __u16 segments_back;
    __u64 token;
    __u32 mtu;
    __u32 max_length; // of a finished copy: the MTU, or that of a host interface's outer end
    __u32 device;     // the slot of its trunk, or its own
    __u32 queue_base; // a multiple of BLOCK_OUTPUTS, as is the queue's depth
    __u32 queue_mask;
    __u32 queue_head;
    __u32 queue_tail;
    __u64 pending_sequence; // of that packet
    __u32 batch_frames;     // frames since the first such packet
    __u32 batch_has_wanted; // whether any of them was not surplus
    __u32 is_isolated;
    __u32 max_fragments; // of one output: what the queue and the cover have room for
};

// What the direct way needs of a port.
struct stamped_port {
    __u64 token; // the sum of a plan's tokens names its replication set: random, above a count of 1
    __u32 mtu;   // 0 where the way is closed
    __u32 max_length;
};

// A port's entries in the two covers.
struct fallback_share {
    __u32 copies;
    __u32 fragment_copies;
};

enum address_role {
    ADDRESS_BIER,
    ADDRESS_BIER_PHP,
    ADDRESS_SOURCE,
};

// One BitString length of one sub-domain, indexed by sub-domain << 3 | BSL code.
struct length {
    struct address address;
    __u32 first_bift;
    __u16 sets; // 0 where the length is not configured
    __u8 words;
    __u8 checks_bsl;
    __u8 options[4];     // how a sound options header starts, with 0 for its next header
    __u8 second_word[2]; // the version and BSL in the BIER header, and which bits of those must agree
    __u8 second_word_mask[2];
};

// A label or Ethernet BIFT-id of ours, indexed by 2 * (id % settings.rfc8296_slots), plus 1 for MPLS.
struct rfc8296_bift {
    __u32 id;
    __u32 index;
    __u8 words; // 0 in an empty slot
    __u8 bsl_code;
    __u8 sub_domain;
};

// One set of one length, in one bank.
struct bift {
    __u32 first_row;
    __u32 tables;              // equal-cost tables, each of one row per word
    __u32 first_port_neighbor; // each table has one per port slot
    __u32 own_word;
    __u64 own_bit;                   // 0 in the other sets
    __u64 other_bits[STAMPED_WORDS]; // all that a BitString has but that one
};

// The entries for the bits of one word, in the order given by settings.bit_hash.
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

// The map holds only settings.words words of the F-BM, or STAMPED_WORDS if that is more.
struct bift_entry {
    enum entry_kind kind;
    __u32 port;
    __u32 meter;
    __u16 words;
    __be16 ether_type;
    __u32 popped;     // bytes that a PHP neighbour does not get
    __u32 first_word; // of the BIER header, with TTL 0
    struct macs macs;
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

struct rpf_route {
    __u32 port;
    __u32 forwards;
};

// What isolated ports may reach at one of this router's addresses. Each includes those before it.
enum local_services {
    SERVES_NOTHING,
    SERVES_BGP,
    SERVES_PIM,
    SERVES_LINK,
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

// Actions and their lists never change while a flow points at them. Index 0 ends a list.
struct action {
    __u32 first_set;
    __u32 first_port;
    __u8 checks_rpf;
    __u8 checks_root;
    __u8 control;
    __u8 by_network;
    __u32 watch; // 0 without a standby root
    struct address root;
};

struct root_activity {
    __u64 last_seen;
    __u64 silent_since;
    __u64 last_packet;
};

// Times are in nanoseconds.
struct root_watch {
    struct address standby;
    __u64 period;
    __u64 wait_to_restore;
    __u32 reverts;
    __u32 active;
    __u64 restoring_since;
    __u32 sync_attempts;
    struct root_activity roots[2];
};

// The map holds only settings.words words of the BitString.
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
    __u32 matched;
    __u32 ifindex;
    __u32 length;
    __u32 kept;
    enum counter problem; // 0 for none
    __u8 is_outgoing;
    __u8 is_dropped;
    __u8 frame[MAX_FRAME_BYTES];
};

// The ports of a plan, one for each copy.
struct replication_set {
    __u64 key;
    __u32 copies;
    __u32 ports[MAX_SET_COPIES];
};

// Constant once loaded, so the verifier removes the code that a router does not need.
struct settings {
    __u64 bit_hash; // a de Bruijn sequence: times a single bit, its top six bits tell which
    __u32 words;
    __u32 port_slots;
    __u32 port_slot_factor;
    __u32 daemon_port;
    __u32 segmenter_entry; // the ifindexes of its ends, or 0
    __u32 segmenter_exit;
    __u32 bift_count;
    __u32 ecmp_seed;
    __u32 flow_cache_slots;
    __u32 rfc8296_slots; // 0 without MPLS and Ethernet
    __u8 epoch;
    __u8 ttl;
    __u8 option_type;
    __u8 filters_sources;
    __u8 mixes_lengths;
    __u8 takes_offloads;
    __u8 has_ipv6;
    __u8 has_vlans;
    __u8 has_isolation;
    __u8 has_long_headers;
    __u8 takes_popped; // over MPLS or Ethernet
    __u8 popped_sub_domain;
    __u8 always_fragments; // also IPv4 with DF, and IPv6
    __u8 reorders_loads;   // any CPU but x86
};
