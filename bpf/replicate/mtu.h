// Checks each output against its MTU. An output that is too long becomes one copy for each fragment of the
// payload, and replicate/fragment.h cuts each copy down to its fragment.
#pragma once
#include "lib/counters.h"
#include "lib/maps.h"
#include "lib/output.h"
#include "lib/payload.h"
#include "encap/common.h"
#include "replicate/plan.h"

#define MAX_EXTENSION_HEADERS 8

// The next fragment identification, by a hash of source and group. All CPUs share these counters.
MAP(fragment_ids, ARRAY, __u32, __u32, 0);

// Each counter starts at a random value and counts up, so an identification repeats as late as possible.
INLINE __u32 fresh_id(const struct flow_key *key)
{
    __u32 *last = LOOK_UP(fragment_ids, entropy_of(key) % FRAGMENT_ID_COUNTERS);
    if (!last)
        return bpf_get_prandom_u32();
    if (!*last)
        __sync_val_compare_and_swap(last, 0, bpf_get_prandom_u32());
    __u32 id = __sync_fetch_and_add(last, 1);
    // Skips 0, which the next router to fragment would take for an unset identification.
    return (__u16)id ? id : __sync_fetch_and_add(last, 1);
}

// Each prepare_ function fills plan->output.cut, and returns 0 or why the payload cannot be fragmented.
INLINE enum counter prepare_ipv4(context *ctx, struct plan *plan)
{
    const struct ipv4 *ip = frame_at(ctx, ETH_HLEN + (plan->output.outer_length & 0x3ff), sizeof(*ip));
    if (!ip)
        return TRUNCATED;
    // With DF a source may leave the identification at 0 (RFC 6864 §4.1). A fragment must keep what it has.
    bool is_whole = !(ip->fragment & bpf_htons(IPV4_MORE_FRAGMENTS | IPV4_OFFSET_MASK));
    plan->output.cut = (struct cut){
        .id = is_whole && !ip->id ? fresh_id(&plan->payload.key) : bpf_ntohs(ip->id),
        .header_length = plan->payload.header_length,
    };
    return 0;
}

INLINE enum counter prepare_ipv6_fragment(context *ctx, struct plan *plan, __u32 at)
{
    struct ipv6_fragment fragment;
    __u32 end = at + sizeof(fragment);
    if (end > plan->payload.length ||
        load_bytes(ctx, ETH_HLEN + plan->output.outer_length + at, &fragment, sizeof(fragment)) ||
        (bpf_ntohs(fragment.offset) & IPV6_OFFSET_MASK) + plan->payload.length - end > 0xffff)
        return PAYLOAD_MALFORMED;
    plan->output.cut = (struct cut){.header_length = end};
    return 0;
}

// RFC 8200 §4.5: every fragment repeats the headers up to the Routing header, or else the Hop-by-Hop Options.
INLINE enum counter prepare_ipv6(context *ctx, struct plan *plan)
{
    struct cut *cut = &plan->output.cut;
    *cut = (struct cut){.header_length = sizeof(struct ipv6), .link = offsetof(struct ipv6, next_header)};
    __u32 at = sizeof(struct ipv6);
    __u8 type = plan->payload.protocol;
#pragma nounroll
    for (int iteration = 0; iteration <= MAX_EXTENSION_HEADERS; iteration++) {
        if (type == IPPROTO_FRAGMENT)
            return prepare_ipv6_fragment(ctx, plan, at);
        if (type != IPPROTO_HOPOPTS && type != IPPROTO_ROUTING && type != IPPROTO_DSTOPTS) {
            cut->id = fresh_id(&plan->payload.key);
            return 0;
        }
        struct ipv6_extension extension;
        if (load_bytes(ctx, ETH_HLEN + plan->output.outer_length + at, &extension, sizeof(extension)))
            return PAYLOAD_MALFORMED;
        __u32 end = at + 8 + 8 * extension.length;
        if (end > plan->payload.length)
            return PAYLOAD_MALFORMED;
        if (type != IPPROTO_DSTOPTS) {
            cut->header_length = end;
            cut->link = at;
        }
        type = extension.next_header;
        at = end;
    }
    return FRAGMENT_LIMIT;
}

// Parses the payload of a transit packet. False unless it is IP multicast: an echo request has to be lost
// where it does not fit, and other payloads behind a label may only resemble IP.
INLINE bool read_forwarded_payload(context *ctx, struct plan *plan)
{
    const struct arrival *arrival = &plan->arrival;
    __u32 offset = arrival->outer_length & 0x3ff;
    __u8 proto = arrival->proto;
    const __be32 *label = frame_at(ctx, ETH_HLEN + offset, LABEL_LENGTH + 1);
    if ((proto == PROTO_UPSTREAM_LABEL || proto == PROTO_DOWNSTREAM_LABEL) && label &&
        bpf_ntohl(*label) & BOTTOM_OF_STACK) {
        offset += LABEL_LENGTH;
        proto = proto_after(label);
    }
    struct payload *payload = &plan->payload;
    plan->output.outer_length = offset;
    if ((proto != PROTO_IPV4 && proto != PROTO_IPV6) ||
        !read_payload(ctx, ETH_HLEN + offset, proto == PROTO_IPV4 ? 4 : 6, payload))
        return false;
    __u8 first_byte = payload->key.group.halves[0];
    return offset + payload->length == arrival->length &&
           (proto == PROTO_IPV4 ? first_byte >> 4 == 0xe : first_byte == 0xff);
}

INLINE bool may_fragment(const struct payload *payload)
{
    return settings.always_fragments || payload->may_fragment;
}

// Runs once for each packet, so that all its fragments on all ports share an identification.
__noinline int prepare_fragments(context *ctx)
{
    struct plan *plan = LOOK_UP(plans, 0);
    if (!plan || (plan->output.kind == OUTPUT_FORWARD && !read_forwarded_payload(ctx, plan)) ||
        plan->output.kind == OUTPUT_PUNT || !may_fragment(&plan->payload))
        return PORT_MTU_EXCEEDED;
    return plan->payload.key.family == 4 ? prepare_ipv4(ctx, plan) : prepare_ipv6(ctx, plan);
}

// Small, since it is at the end of the longest chain of calls, whose frames share 512 bytes of stack.
struct fragment_copies {
    __u32 slot;
    __u32 entry;
};

static long add_fragment_copy(__u32 index, struct fragment_copies *copies)
{
    struct plan *plan = LOOK_UP(plans, 0);
    struct port *port = bpf_map_lookup_elem(&ports, &copies->slot);
    if (!plan || !port)
        return 1;
    plan->output.cut.index = index;
    add_copy(plan, port, copies->slot, copies->entry);
    return 0;
}

INLINE void count_fragmented(struct plan *plan)
{
    __u8 kind = plan->output.kind;
    if (!(plan->fragmented >> kind & 1))
        count(kind == OUTPUT_IMPOSE    ? INGRESS_FRAGMENTED
              : kind == OUTPUT_FORWARD ? TRANSIT_FRAGMENTED
                                       : EGRESS_FRAGMENTED);
    plan->fragmented |= 1 << kind;
    plan->changes_length = true;
}

// Adds a copy for each fragment of an output that is `excess` bytes too long. Returns 0, or why the output is
// dropped.
__noinline int add_fragments(__u32 slot, __u32 entry, __u32 excess)
{
    struct fragment_copies copies = {slot, entry};
    struct plan *plan = LOOK_UP(plans, 0);
    struct port *port = bpf_map_lookup_elem(&ports, &copies.slot);
    if (!plan || !port)
        return COPY_LOST;
    struct cut *cut = &plan->output.cut;
    __u32 added = cut->link ? sizeof(struct ipv6_fragment) : 0;
    __u32 data = plan->payload.length - cut->header_length;
    if (cut->header_length + added > MAX_REPEATED_BYTES || data < excess + added + 8)
        return FRAGMENT_LIMIT;
    __u32 step = data - excess - added;
    step = (step < MAX_FRAME_BYTES ? step : MAX_FRAME_BYTES) & ~7;
    __u32 fragments = (data + step - 1) / step;
    if (fragments > port->max_fragments)
        return FRAGMENT_LIMIT;
    count_fragmented(plan);
    cut->step = step;
    bpf_loop(fragments, add_fragment_copy, &copies, 0);
    cut->step = 0;
    return 0;
}

// `length` is that of the whole packet as it would leave, after the Ethernet header.
INLINE void add_output(context *ctx, struct plan *plan, struct port *port, __u32 slot, __u32 length,
                       __u32 entry)
{
    __u32 mtu = port->max_length, excess = plan->excess;
    if (LIKELY(length <= mtu && !excess)) {
        add_copy(plan, port, slot, entry);
        return;
    }
    plan->exceeded_mtu = mtu;
    // The two calls are not nested, since all the frames of a chain of calls share 512 bytes of stack.
    if (plan->fragment_problem == UNPREPARED)
        plan->fragment_problem = prepare_fragments(ctx);
    enum counter problem =
        plan->fragment_problem ?: add_fragments(slot, entry, length > mtu + excess ? length - mtu : excess);
    if (problem)
        count_in_plan(plan, problem);
}
