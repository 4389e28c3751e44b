// The flow cache. Finding a payload's flow takes up to four lookups in hash tables and tries, so each CPU
// keeps the results for recent flows in a set-associative array.
#pragma once
#include "lib/maps.h"
#include "replicate/stamped.h"

// The results of the lookups for one packet, which hold for any packet with the same addresses.
struct flow_cache_entry {
    struct address source;
    struct address group;
    struct address root; // zero at the ingress
    __u32 origin;        // the family, and at the ingress the instance too
    __u32 version;       // lookup_version when the entry was filled
    __u32 slot;          // 0 without a flow
    __u32 rpf_port;      // the source's RPF interface, or NO_PORT
    __u16 instance;
    __u8 rpf_forwards;
    __u8 rpf_is_loose;
    __u8 is_exact; // an (S,G) flow
    __u8 is_wrong_vpn;
    struct cached_replication replication;
};

// A lookup reads the tags, and then only the entry whose tag matches.
struct flow_cache_bucket {
    __u32 tags[FLOW_CACHE_WAYS];
    struct flow_cache_entry entries[FLOW_CACHE_WAYS];
};

// A per-CPU array reaches each value through a pointer. With blocks those are few, and stay in the CPU's
// cache.
struct flow_cache_block {
    struct flow_cache_bucket buckets[BLOCK_BUCKETS];
};

CPU_ARRAY(flow_cache, struct flow_cache_block);

// The daemon increments this after each change of `flows`, `roots` or `rpf_routes`, which invalidates the
// whole flow cache.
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

INLINE __u64 cache_hash(const struct flow_key *key, const struct address *root, __u32 origin)
{
    __u64 hash = fold_address(&key->group) * GOLDEN_RATIO +
                 fold_address(&key->source) * (GOLDEN_RATIO * GOLDEN_RATIO) +
                 (fold_address(root) ^ origin) * (GOLDEN_RATIO * GOLDEN_RATIO * GOLDEN_RATIO);
    // A product's low bits do not depend on the last bytes of the group, which are the ones that differ.
    return (hash ^ hash >> 32) * GOLDEN_RATIO;
}

INLINE struct flow_cache_bucket *bucket_for(__u64 hash)
{
    __u64 index = (hash >> 32) * settings.flow_cache_buckets >> 32;
    struct flow_cache_block *block = LOOK_UP(flow_cache, index / BLOCK_BUCKETS);
    return block ? &block->buckets[index % BLOCK_BUCKETS] : NULL;
}

// The way that has this tag, or else the last. Without branches, which the CPU would mispredict and the
// verifier follow.
INLINE __u64 way_of(const struct flow_cache_bucket *bucket, __u32 tag)
{
    __u64 way = 0, is_further = 1;
#pragma unroll
    for (int index = 0; index < FLOW_CACHE_WAYS - 1; index++) {
        __u64 difference = -(__u64)(bucket->tags[index] ^ tag);
        barrier_var(difference);
        way += is_further &= difference >> 63;
    }
    barrier_var(way);
    return way % FLOW_CACHE_WAYS;
}

// Gives a flow that is not in its bucket a free way, or one at random. Evicting the oldest would evict every
// flow of a bucket that is asked for them in turn.
__noinline int claim_way(__u64 hash)
{
    struct flow_cache_bucket *bucket = bucket_for(hash);
    if (!bucket)
        return 0;
    __u64 way = way_of(bucket, hash);
    if (bucket->tags[way] == (__u32)hash)
        return way;
    way = way_of(bucket, 0);
    if (bucket->tags[way])
        way = bpf_get_prandom_u32() % FLOW_CACHE_WAYS;
    bucket->tags[way] = hash;
    return way;
}

INLINE void fill_cache_entry(struct flow_cache_entry *entry, const struct flow_key *key)
{
    entry->replication.size = 0;
    entry->source = key->source;
    entry->group = key->group;
    entry->instance = key->instance;
    entry->slot = find_slot(key);
    entry->is_exact = entry->slot != 0;
    if (!entry->slot)
        entry->slot = find_any_source_slot(key);
    const struct rpf_route *route = match_prefix(&rpf_routes, key->instance, key->family, &key->source);
    entry->rpf_port = route ? route->port : NO_PORT;
    entry->rpf_forwards = route && route->forwards;
    entry->rpf_is_loose = route && route->is_loose;
}

INLINE __u32 origin_of(const struct flow_key *key, bool is_ingress)
{
    return is_ingress ? key->family | 1 << 8 | key->instance << 16 : key->family;
}

INLINE bool has_cache_key(const struct flow_cache_entry *entry, const struct flow_key *key,
                          const struct address *root, __u32 origin)
{
    return entry->origin == origin && same_address(&entry->root, root) &&
           same_address(&entry->group, &key->group) && same_address(&entry->source, &key->source);
}

// For the fast path. NULL unless the flow's cached replication is current and covers a frame of this size.
INLINE const struct flow_cache_entry *find_cached_flow(const struct flow_key *key, const struct address *root,
                                                       bool is_ingress, __u64 size)
{
    __u32 origin = origin_of(key, is_ingress);
    __u64 hash = cache_hash(key, root, origin);
    const struct flow_cache_bucket *bucket = bucket_for(hash);
    if (UNLIKELY(!bucket))
        return NULL;
    // Most flows are in the first way, whose cache misses can overlap that of the tags.
    PREFETCH(bucket->entries[0].origin);
    PREFETCH(bucket->entries[0].replication.set_cell);
    const struct flow_cache_entry *entry = &bucket->entries[way_of(bucket, hash)];
    if (UNLIKELY(size > entry->replication.size || !has_cache_key(entry, key, root, origin)))
        return NULL;
    return LIKELY(entry->version == lookup_version && entry->replication.version == replication_version)
               ? entry
               : NULL;
}

// Looks in the cache, and on a miss in the tables. At the ingress the key gives the instance. At the egress
// `root` does, and an unknown root gives NULL.
INLINE struct flow_cache_entry *find_flow(struct flow_key *key, const struct address *root, bool is_ingress)
{
    __u32 origin = origin_of(key, is_ingress);
    __u32 version = lookup_version;
    __u64 hash = cache_hash(key, root, origin);
    struct flow_cache_bucket *bucket = bucket_for(hash);
    if (!bucket)
        return NULL;
    struct flow_cache_entry *entry = &bucket->entries[(__u32)claim_way(hash) % FLOW_CACHE_WAYS];
    if (LIKELY(entry->version == version && has_cache_key(entry, key, root, origin)))
        return entry;

    order_loads();
    bool is_wrong_vpn = false;
    if (!is_ingress) {
        const __u32 *instance = match_ipv6(&roots, root);
        if (!instance)
            return NULL;
        __u32 value = *instance;
        key->instance = value & ~ROOT_WRONG_VPN;
        is_wrong_vpn = value & ROOT_WRONG_VPN;
    }
    entry->is_wrong_vpn = is_wrong_vpn;
    entry->version = version;
    entry->origin = origin;
    entry->root = *root;
    fill_cache_entry(entry, key);
    return entry;
}
