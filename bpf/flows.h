// Finds a payload's flow. That takes up to four searches in hash tables and tries, so each CPU keeps what it
// found for the flows that it saw last.
#pragma once
#include "maps.h"

// The copies that the direct way has found so far.
struct gathered {
    __u64 key; // its lowest TOKEN_COUNT_BITS count them
    __u32 last_port;
};

// Where a flow's last packet went. From the core, only the deliveries: the BitString tells the rest.
struct outcome {
    struct gathered gathered;
    __u32 version;
    __u32 ifindex; // of the port that it came from
    __u32 size;    // of its frame, so any up to that fits all outputs. 0 without an outcome
    __u32 marks;
    __u32 first_outlet;
    __u32 set_cell;
};

// What the tables said of a packet, and would say of any with the same addresses.
struct found_flow {
    struct address source;
    struct address group;
    struct address root; // zero for one that enters here
    __u32 origin;        // the family, and for one that enters its instance
    __u32 version;
    __u32 slot;        // 0 without a flow
    __u32 source_port; // that of the source's route, or NO_PORT
    __u16 instance;
    __u8 source_forwards;
    __u8 is_exact; // an (S,G) flow
    __u8 is_wrong_vpn;
    struct outcome outcome;
};

CPU_ARRAY(found_flows, struct found_flow);

// The daemon raises this after each change of `flows`, `roots` or `source_routes`.
volatile __u32 lookup_version SEC(".data.version");

INLINE __u32 find_slot(const struct flow_key *key)
{
    const __u32 *slot = bpf_map_lookup_elem(&flows, key);
    return slot ? *slot : 0;
}

INLINE __u32 find_any_source_slot(const struct flow_key *key)
{
    struct flow_key any_source = *key;
    any_source.source = (struct address){};
    return find_slot(&any_source);
}

// A flow's action changes without a new version, so it is read for each packet.
INLINE const struct action *action_of(__u32 slot)
{
    volatile __u32 *action = slot ? LOOK_UP(flow_actions, slot) : NULL;
    return action ? LOOK_UP(actions, *action) : NULL;
}

INLINE __u64 fold_address(const struct address *address)
{
    return address->halves[0] ^ address->halves[1];
}

INLINE struct found_flow *place_of(const struct flow_key *key, const struct address *root, __u32 origin)
{
    __u64 hash = fold_address(&key->group) * GOLDEN_RATIO +
                 fold_address(&key->source) * (GOLDEN_RATIO * GOLDEN_RATIO) +
                 (fold_address(root) ^ origin) * (GOLDEN_RATIO * GOLDEN_RATIO * GOLDEN_RATIO);
    return LOOK_UP(found_flows, (hash >> 32) * settings.found_flows >> 32);
}

INLINE void search_tables(struct found_flow *found, const struct flow_key *key)
{
    found->outcome.size = 0;
    found->source = key->source;
    found->group = key->group;
    found->instance = key->instance;
    found->slot = find_slot(key);
    found->is_exact = found->slot != 0;
    if (!found->slot)
        found->slot = find_any_source_slot(key);
    const struct source_route *route = match_prefix(&source_routes, key->instance, key->family, &key->source);
    found->source_port = route ? route->port : NO_PORT;
    found->source_forwards = route && route->forwards;
}

INLINE __u32 origin_of(const struct flow_key *key, bool enters)
{
    return enters ? key->family | 1 << 8 | key->instance << 16 : key->family;
}

INLINE bool is_about(const struct found_flow *found, const struct flow_key *key, const struct address *root,
                     __u32 origin)
{
    return found->origin == origin && same_address(&found->root, root) &&
           same_address(&found->group, &key->group) && same_address(&found->source, &key->source);
}

// NULL unless the flow has an outcome that still holds for a frame of this size.
INLINE const struct found_flow *recall_flow(const struct flow_key *key, const struct address *root,
                                            bool enters, __u64 size)
{
    __u32 origin = origin_of(key, enters);
    const struct found_flow *found = place_of(key, root, origin);
    if (UNLIKELY(!found || size > found->outcome.size || !is_about(found, key, root, origin)))
        return NULL;
    return LIKELY(found->version == lookup_version && found->outcome.version == outcome_version) ? found
                                                                                                 : NULL;
}

// The key names the instance of a packet that enters. For the others `root` does: NULL if it is unknown.
INLINE struct found_flow *find_flow(struct flow_key *key, const struct address *root, bool enters)
{
    __u32 origin = origin_of(key, enters);
    __u32 version = lookup_version;
    struct found_flow *found = place_of(key, root, origin);
    if (!found)
        return NULL;
    if (LIKELY(found->version == version && is_about(found, key, root, origin)))
        return found;

    order_loads();
    bool is_wrong_vpn = false;
    if (!enters) {
        const __u32 *instance = match_ipv6(&roots, root);
        if (!instance)
            return NULL;
        __u32 value = *instance;
        key->instance = value & ~ROOT_WRONG_VPN;
        is_wrong_vpn = value & ROOT_WRONG_VPN;
    }
    found->is_wrong_vpn = is_wrong_vpn;
    found->version = version;
    found->origin = origin;
    found->root = *root;
    search_tables(found, key);
    return found;
}
