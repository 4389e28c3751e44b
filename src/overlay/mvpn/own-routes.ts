import { Community, PmsiFlag, TunnelType, type Attributes, type PmsiTunnel } from '../../bgp/attributes.js';
import type { Route } from '../../bgp/client.js';
import type { BgpFamily } from '../../bgp/families.js';
import type { IntraAsIPmsi, MvpnNlri, SPmsi } from '../../bgp/nlri.js';
import { type Address, type Family, networkOf } from '../../net/address.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { addressTarget } from '../../net/vpn-identifiers.js';
import { cookieOf, echoesTo } from './cookies.js';
import type { TunnelRoute } from './imported-routes.js';
import type { Channel, LocalPrefix, VpnSettings } from './settings.js';
import type { Umh } from './umh.js';

/** No VPN unicast is forwarded, so no label is allocated (RFC 3032 §2.1). */
const IMPLICIT_NULL_LABEL = 3;

const CACHED_ATTRIBUTES = 1024;

/**
 * Builds the routes that this PE originates for one instance and customer family. Those of different flows share
 * their attributes, so that BGP encodes them once and packs the routes together.
 */
export class OwnRoutes {
  private readonly mvpnFamily: BgpFamily;
  private ofSelective: Attributes | undefined;
  private ofSourceActive: Attributes | undefined;
  /** By the attributes of the route that they answer. */
  private readonly ofAnswers = new BoundedCache<Attributes, Attributes>(CACHED_ATTRIBUTES);
  private readonly ofJoins = new BoundedCache<Umh, Attributes>(CACHED_ATTRIBUTES);
  private readonly amended = new BoundedCache<string, Attributes>(CACHED_ATTRIBUTES);

  constructor(
    private readonly settings: VpnSettings,
    private readonly family: Family,
  ) {
    this.mvpnFamily = `ipv${family}-mvpn`;
  }

  inclusiveKey(): IntraAsIPmsi {
    return { type: 'intra-as-i-pmsi', rd: this.settings.rd, originator: this.settings.address };
  }

  /** Without a channel, the (*,*) wildcard. */
  selectiveKey(channel?: Channel): SPmsi {
    const { rd, address } = this.settings;
    return { type: 's-pmsi', rd, source: channel?.source, group: channel?.group, originator: address };
  }

  /**
   * The Intra-AS I-PMSI A-D route. Only vendors' leaves answer it, so the rfc profile gives it no tunnel (RFC 8556
   * §2.2).
   */
  membership(): Route {
    const { profile, sourceAddress } = this.settings;
    const hasTunnel = profile === 'vendor' && sourceAddress !== undefined;
    const tunnel = hasTunnel ? this.rootTunnel() : {};
    return this.route(this.inclusiveKey(), this.withDefaults({ ...this.outerSource(), ...tunnel }));
  }

  /** An S-PMSI A-D route. */
  selective(channel?: Channel): Route {
    this.ofSelective ??= this.withDefaults({ ...this.outerSource(), ...this.rootTunnel() });
    return this.route(this.selectiveKey(channel), this.ofSelective);
  }

  /** A Leaf A-D route. */
  leaf(route: TunnelRoute): Route {
    const attributes =
      this.ofAnswers.get(route.attributes) ?? this.ofAnswers.set(route.attributes, this.answerTo(route));
    return this.route({ type: 'leaf', key: route.nlri, originator: this.settings.address }, attributes);
  }

  /**
   * A Source Active A-D route. In the global table the RD is zero, so a community names the originator (RFC 7716
   * §2.8.1).
   */
  sourceActive(source: Address, group: Address): Route {
    const { rd, isPublic, address, number } = this.settings;
    this.ofSourceActive ??= this.withDefaults({ routeImport: isPublic ? { address, number } : undefined });
    return this.route({ type: 'source-active', rd, source, group }, this.ofSourceActive);
  }

  /** A Source Tree Join, or a Shared Tree Join when `towards` is the RP of a (*,G) (RFC 6514 §11.1.3). */
  join({ source, group }: Channel, towards: Address, umh: Umh): Route {
    const { rd, pe, number } = umh;
    const type = source === undefined ? 'shared-tree-join' : 'source-tree-join';
    const sourceAs = umh.attributes.sourceAs ?? this.settings.as;
    const attributes =
      this.ofJoins.get(umh) ??
      this.ofJoins.set(umh, this.withDefaults({ routeTargets: [addressTarget(pe, number)] }));
    return this.route({ type, rd, sourceAs, source: towards, group }, attributes);
  }

  /** The same route with some other attributes. */
  amend({ family, nlri, attributes }: Route, changes: Attributes): Route {
    const key = JSON.stringify([attributes, changes]);
    return {
      family,
      nlri,
      attributes: this.amended.get(key) ?? this.amended.set(key, { ...attributes, ...changes }),
    };
  }

  /** The UMH route by which other PEs select this one as their upstream PE (RFC 6513 §5.1.2). */
  sources(local: LocalPrefix): Route {
    const prefix = networkOf(local.prefix);
    const { isPublic, rd, address, number, as, exportTargets } = this.settings;
    // As a unicast route it would become the default route of other routers' kernels.
    const isGlobalDefault = isPublic && prefix.length === 0;
    // Whoever installed a kernel route decides where it leads unicast.
    const sourceFamily =
      this.settings.sourceFamily ?? (isGlobalDefault || local.learnt ? 'multicast' : 'unicast');
    const vpnFamily = sourceFamily === 'unicast' ? 'vpn' : 'vpn-multicast';
    const family: BgpFamily = `ipv${this.family}-${isPublic ? sourceFamily : vpnFamily}`;
    return {
      family,
      nlri: isPublic ? { type: 'prefix', prefix } : { type: 'vpn', rd, prefix, label: IMPLICIT_NULL_LABEL },
      attributes: {
        nextHop: address,
        routeTargets: exportTargets,
        routeImport: { address, number },
        sourceAs: as,
        ...(local.learnt && !local.isAttached && { origin: 'incomplete' }),
      },
    };
  }

  private route(nlri: MvpnNlri, attributes: Attributes): Route {
    return { family: this.mvpnFamily, nlri, attributes };
  }

  private withDefaults(attributes: Attributes): Attributes {
    return { nextHop: this.settings.address, routeTargets: this.settings.exportTargets, ...attributes };
  }

  /** Carries both route targets: RFC roots look for the one that names them, and vendors' roots for the VPN's own. */
  private answerTo({ nlri, attributes }: TunnelRoute): Attributes {
    const isRootInOwnAs = !attributes.asPath?.length;
    return this.withDefaults({
      routeTargets: [addressTarget(attributes.nextHop ?? nlri.originator, 0), ...this.settings.exportTargets],
      communities: isRootInOwnAs ? [Community.noExport] : undefined,
      cookieEchoes: echoesTo(attributes, this.settings),
      pmsiTunnel: this.tunnel((attributes.pmsiTunnel?.flags ?? 0) & PmsiFlag.leafInformationPerFlow),
    });
  }

  /** Over IPv6 the label is 0: the outer source tells the VPN. */
  private rootTunnel(): Attributes {
    const label = this.settings.rfc8296?.labels?.[this.family] ?? 0;
    return {
      pmsiTunnel: { ...this.tunnel(PmsiFlag.leafInformation), label },
      cookie: cookieOf(this.settings),
    };
  }

  private tunnel(flags: number): PmsiTunnel {
    const { subDomain, bfrId, address } = this.settings;
    return { flags, tunnelType: TunnelType.bier, label: 0, bier: { subDomain, bfrId, prefix: address } };
  }

  private outerSource(): Attributes {
    const { sourceAddress: address, sourceAttribute, behaviors, msidPrefixLength } = this.settings;
    if (address === undefined || this.settings.rfc8296) return {};
    if (sourceAttribute === 'prefix-sid')
      return { serviceSid: { address, behavior: behaviors[this.family] } };
    return {
      msid: { address, structure: { prefixLength: msidPrefixLength, idLength: 128 - msidPrefixLength } },
    };
  }
}
