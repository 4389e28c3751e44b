// Outside a VRF the kernel has one routing table and one set of sockets for all ports. So an isolated port
// may reach only the ports of its instance, and those services of this router that its link needs.
#pragma once
#include "lib/maps.h"

#define AF_INET 2
#define AF_INET6 10
#define IPPROTO_VRRP 112
#define TCP_SYN 0x02
#define TCP_ACK 0x10

enum {
    PORT_DHCP_SERVER = 67,
    PORT_DHCP_CLIENT = 68,
    PORT_DHCPV6_CLIENT = 546,
    PORT_DHCPV6_SERVER = 547,
    PORT_BFD = 3784,
};

PREFIX_TABLE(local_addresses, enum local_services);
PREFIX_TABLE(connected_routes, __u32); // to the instance
PREFIX_TABLE(bgp_neighbors, struct bgp_neighbor);

struct unicast {
    struct address source;
    struct address destination;
    __u32 transport; // its offset in the frame
    __u8 family;
    __u8 protocol;
    __u8 is_on_link; // its destination is one that no router forwards to
    __u8 is_fragment;
    __u8 is_later_fragment;
};

INLINE bool is_link_local(const struct address *address)
{
    return bpf_be64_to_cpu(address->halves[0]) >> 54 == 0xfe80 >> 6;
}

INLINE bool read_unicast_ipv4(context *ctx, __u32 offset, struct unicast *packet)
{
    struct ipv4 ip;
    if (load_bytes(ctx, offset, &ip, sizeof(ip)))
        return false;
    __u16 fragment = bpf_ntohs(ip.fragment);
    packet->family = 4;
    packet->source = ipv4_address(ip.source);
    packet->destination = ipv4_address(ip.destination);
    packet->transport = offset + ipv4_header_length(&ip);
    packet->protocol = ip.protocol;
    packet->is_on_link = bpf_ntohl(ip.destination) >> 28 == 0xe || ip.destination == ~0u;
    packet->is_fragment = (fragment & (IPV4_MORE_FRAGMENTS | IPV4_OFFSET_MASK)) != 0;
    packet->is_later_fragment = (fragment & IPV4_OFFSET_MASK) != 0;
    return true;
}

// Skips only the Hop-by-Hop Options and Fragment headers. No link-level service needs any other.
INLINE bool read_unicast_ipv6(context *ctx, __u32 offset, struct unicast *packet)
{
    const struct ipv6 *ip = frame_at(ctx, offset, sizeof(*ip));
    if (!ip)
        return false;
    packet->family = 6;
    packet->source = ip->source;
    packet->destination = ip->destination;
    packet->transport = offset + sizeof(*ip);
    packet->protocol = ip->next_header;
    packet->is_on_link = is_multicast(ip) || is_link_local(&ip->destination);
    if (packet->protocol == IPPROTO_HOPOPTS) {
        struct ipv6_extension header;
        if (load_bytes(ctx, packet->transport, &header, sizeof(header)))
            return false;
        packet->protocol = header.next_header;
        packet->transport += 8 + 8 * header.length;
    }
    if (packet->protocol == IPPROTO_FRAGMENT) {
        struct ipv6_fragment header;
        if (load_bytes(ctx, packet->transport, &header, sizeof(header)))
            return false;
        packet->protocol = header.next_header;
        packet->transport += sizeof(header);
        packet->is_fragment = true;
        packet->is_later_fragment = (bpf_ntohs(header.offset) & IPV6_OFFSET_MASK) != 0;
    }
    return true;
}

// The instance of the isolated port that the kernel's route leads to, or ANY_INSTANCE. Negative if the kernel
// refuses the lookup, as when forwarding is off.
INLINE int route_instance(context *ctx, const struct port *port, __u8 family, const struct address *from,
                          const struct address *to)
{
    // A length of 1 keeps the lookup from failing on the MTU.
    struct bpf_fib_lookup route = {
        .family = family == 4 ? AF_INET : AF_INET6, .tot_len = 1, .ifindex = port->ifindex};
    __builtin_memcpy(route.ipv6_src, from, sizeof(*from));
    __builtin_memcpy(route.ipv6_dst, to, sizeof(*to));
    int result = bpf_fib_lookup(ctx, &route, sizeof(route), 0);
    if (result == BPF_FIB_LKUP_RET_FWD_DISABLED)
        return -1;
    if (result != BPF_FIB_LKUP_RET_SUCCESS && result != BPF_FIB_LKUP_RET_NO_NEIGH)
        return ANY_INSTANCE;
    const struct port *next = LOOK_UP(ports, any_slot(route.ifindex));
    return next && next->ifindex == route.ifindex && next->is_isolated ? next->instance : ANY_INSTANCE;
}

// As route_instance, but falls back on the connected routes if the kernel refuses the lookup.
INLINE __u32 instance_behind(context *ctx, const struct port *port, __u8 family, const struct address *from,
                             const struct address *to)
{
    int instance = route_instance(ctx, port, family, from, to);
    if (instance >= 0)
        return instance;
    const __u32 *connected = match_prefix(&connected_routes, ANY_INSTANCE, family, to);
    return connected ? *connected : ANY_INSTANCE;
}

// The RPF check. VPNs may use the same addresses, and the kernel's reply must not go to another VPN.
INLINE bool passes_rpf(context *ctx, const struct port *port, const struct unicast *packet)
{
    return (packet->family == 6 && is_link_local(&packet->source)) ||
           instance_behind(ctx, port, packet->family, &packet->destination, &packet->source) ==
               port->instance;
}

// Whether an isolated port may send a packet to this router itself.
enum link_need {
    NOT_NEEDED,
    NEEDED,
    NEEDED_WITH_RPF,
};

// Allows echo, errors, MLD and neighbour discovery. Redirects and router advertisements are refused, since
// they would change the routes of every instance.
INLINE enum link_need icmp_need(__u8 family, __u8 type)
{
    if (type == (family == 4 ? 8 : 128))
        return NEEDED_WITH_RPF; // echo request
    if (family == 4)
        return type == 0 || type == 3 || type == 11 || type == 12;
    bool is_error = type <= 4, is_echo_reply = type == 129;
    bool is_mld = (type >= 130 && type <= 132) || type == 143 || (type >= 151 && type <= 153);
    return is_error || is_echo_reply || is_mld || type == 133 || type == 135 || type == 136;
}

INLINE bool is_link_port(__u16 port)
{
    return port == PORT_DHCP_SERVER || port == PORT_DHCP_CLIENT || port == PORT_DHCPV6_SERVER ||
           port == PORT_DHCPV6_CLIENT || port == PORT_BFD;
}

// The key of a link-local neighbour has its ifindex in place of the address's second word.
INLINE const struct bgp_neighbor *find_bgp_neighbor(const struct port *port, const struct unicast *packet)
{
    struct prefix_key key = {32 + 128, ANY_INSTANCE, packet->family, packet->source};
    if (packet->family == 6 && is_link_local(&packet->source))
        key.address.halves[0] = bpf_cpu_to_be64(0xfe80ull << 48 | port->ifindex);
    return bpf_map_lookup_elem(&bgp_neighbors, &key);
}

// A segment of a BGP session that either end has opened. A SYN from the neighbour's BGP port to any other
// port is refused, and so is a call to another BGP daemon on this router.
INLINE bool is_bgp(context *ctx, const struct port *port, const struct unicast *packet)
{
    __be16 tcp[7];
    if (packet->is_fragment || load_bytes(ctx, packet->transport, tcp, sizeof(tcp)))
        return false;
    const struct bgp_neighbor *neighbor = find_bgp_neighbor(port, packet);
    if (!neighbor)
        return false;
    bool opens = (bpf_ntohs(tcp[6]) & (TCP_SYN | TCP_ACK)) == TCP_SYN;
    if (bpf_ntohs(tcp[0]) == neighbor->remote_port && !opens)
        return true;
    const __u64 *only = neighbor->listen_address.halves, *to = packet->destination.halves;
    return neighbor->listen_port && bpf_ntohs(tcp[1]) == neighbor->listen_port &&
           (!(only[0] | only[1]) || (only[0] == to[0] && only[1] == to[1]));
}

// The Router Advertisement by which a BGP neighbour makes itself known. It changes no route, since its router
// lifetime is 0 and its only option is the sender's link-layer address (RFC 4861 §4.2).
INLINE bool is_bare_advertisement(context *ctx, const struct port *port, const struct unicast *packet)
{
    __be16 words[9];
    if (packet->family != 6 || packet->is_fragment || !is_link_local(&packet->source) ||
        load_bytes(ctx, packet->transport, words, sizeof(words)))
        return false;
    if (words[0] != bpf_htons(134 << 8) || words[3] != 0 || words[8] != bpf_htons(0x0101))
        return false;
    bool has_more = !load_bytes(ctx, packet->transport + 24, words, 1);
    return !has_more && find_bgp_neighbor(port, packet);
}

INLINE enum link_need link_need(context *ctx, const struct port *port, const struct unicast *packet,
                                enum local_services services)
{
    if (packet->protocol == IPPROTO_TCP)
        return is_bgp(ctx, port, packet) ? NEEDED_WITH_RPF : NOT_NEEDED;
    if (packet->protocol == IPPROTO_PIM)
        return services != SERVES_BGP;
    if (services != SERVES_LINK)
        return NOT_NEEDED;
    if (packet->protocol == IPPROTO_IGMP || packet->protocol == IPPROTO_VRRP)
        return NEEDED;
    bool is_icmp = packet->protocol == (packet->family == 4 ? IPPROTO_ICMP : IPPROTO_ICMPV6);
    if (!is_icmp && packet->protocol != IPPROTO_UDP)
        return NOT_NEEDED;
    // A later fragment is useless without the first fragment, which is checked.
    if (packet->is_later_fragment)
        return NEEDED;
    if (is_icmp && is_bare_advertisement(ctx, port, packet))
        return NEEDED;
    __be16 start[2];
    if (load_bytes(ctx, packet->transport, start, sizeof(start)))
        return NOT_NEEDED;
    return is_icmp ? icmp_need(packet->family, bpf_ntohs(start[0]) >> 8) : is_link_port(bpf_ntohs(start[1]));
}

INLINE enum local_services services_at(const struct port *port, const struct unicast *packet)
{
    const enum local_services *services =
        match_prefix(&local_addresses, port->instance, packet->family, &packet->destination)
            ?: match_prefix(&local_addresses, ANY_INSTANCE, packet->family, &packet->destination);
    return services ? *services : SERVES_NOTHING;
}

// A global function, so that the verifier checks it once. `offset` is that of the packet in the frame.
__noinline int isolation_allows(context *ctx, __u32 slot, __u32 offset, __u32 ether_type)
{
    const struct port *port = LOOK_UP(ports, slot);
    if (!port || offset > ETH_HLEN + 8)
        return false;
    bool is_ipv4 = ether_type == bpf_htons(ETH_P_IP);
    // ARP, LLDP and the like stay on the link, but the kernel might forward MPLS.
    if (!is_ipv4 && ether_type != bpf_htons(ETH_P_IPV6))
        return !port->is_isolated ||
               (ether_type != bpf_htons(ETH_P_MPLS_UC) && ether_type != bpf_htons(ETH_P_MPLS_MC));
    struct unicast packet = {};
    if (!(is_ipv4 ? read_unicast_ipv4(ctx, offset, &packet) : read_unicast_ipv6(ctx, offset, &packet)))
        return !port->is_isolated;
    enum local_services services = packet.is_on_link ? SERVES_LINK : services_at(port, &packet);
    if (!port->is_isolated)
        return services != SERVES_NOTHING ||
               instance_behind(ctx, port, packet.family, &packet.source, &packet.destination) == ANY_INSTANCE;
    if (services == SERVES_NOTHING) {
        int instance = route_instance(ctx, port, packet.family, &packet.source, &packet.destination);
        return (__u32)instance == port->instance && passes_rpf(ctx, port, &packet);
    }
    enum link_need need = link_need(ctx, port, &packet, services);
    return need == NEEDED || (need == NEEDED_WITH_RPF && passes_rpf(ctx, port, &packet));
}
