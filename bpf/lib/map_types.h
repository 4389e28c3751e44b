// Macros that declare and read maps.
#pragma once
#include "lib/hook.h"

#define MAP(name, map_type, key_type, value_type, flags)                                                     \
    struct {                                                                                                 \
        __uint(type, BPF_MAP_TYPE_##map_type);                                                               \
        __type(key, key_type);                                                                               \
        __type(value, value_type);                                                                           \
        __uint(map_flags, flags);                                                                            \
    } name SEC(".maps")

// For values that BTF must not describe, or whose size the daemon sets.
#define UNTYPED_MAP(name, map_type, size, flags)                                                             \
    struct {                                                                                                 \
        __uint(type, BPF_MAP_TYPE_##map_type);                                                               \
        __uint(key_size, sizeof(__u32));                                                                     \
        __uint(value_size, size);                                                                            \
        __uint(map_flags, flags);                                                                            \
    } name SEC(".maps")

#define SHARED_ARRAY(name, value_type) MAP(name, ARRAY, __u32, value_type, BPF_F_MMAPABLE)
#define CPU_ARRAY(name, value_type) MAP(name, PERCPU_ARRAY, __u32, value_type, 0)
#define PREFIX_TABLE(name, value_type) MAP(name, LPM_TRIE, struct prefix_key, value_type, BPF_F_NO_PREALLOC)
#define DEVICE_MAP(name) UNTYPED_MAP(name, DEVMAP, sizeof(struct bpf_devmap_val), 0)

#define LOOK_UP(map, index) bpf_map_lookup_elem(&(map), &(__u32){index})
