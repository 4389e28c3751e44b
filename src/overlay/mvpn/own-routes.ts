import { Community, PmsiFlag, TunnelType, type Attributes, type PmsiTunnel } from '../../bgp/attributes.js';
import type { Route } from '../../bgp/client.js';
import type { BgpFamily } from '../../bgp/families.js';
import type { IntraAsIPmsi, MvpnNlri, SPmsi } from '../../bgp/nlri.js';
import type { Address, Family, Prefix } from '../../net/address.js';
import { addressTarget } from '../../net/vpn-identifiers.js';
import type { TunnelRoute } from './imported-routes.js';
import type { Channel, VpnSettings } from './settings.js';
import type { Upstream } from './upstream.js';

/** No VPN unicast is forwarded, so no label is allocated (RFC 3032 §2.1). */
const IMPLICIT_NULL_LABEL = 3;

/** Builds the routes that this PE originates for one instance and customer family. */
export class OwnRoutes {
  constructor(
    private readonly settings: VpnSettings,
    private readonly family: Family,
  ) {}

  inclusiveKey(): IntraAsIPmsi {
    return { type: 'intra-as-i-pmsi', rd: this.settings.rd, originator: this.settings.address };
  }

  /** Without a channel, the (*,*) wildcard. */
  selectiveKey(channel?: Channel): SPmsi {
    const { rd, address } = this.settings;
    return { type: 's-pmsi', rd, source: channel?.source, group: channel?.group, originator: address };
  }

  /** Type 1. Only vendors' leaves answer it, so the rfc profile gives it no tunnel (RFC 8556 §2.2). */
  membership(): Route {
    const { profile, sourceAddress } = this.settings;
    const hasTunnel = profile === 'vendor' && sourceAddress !== undefined;
    const pmsiTunnel = hasTunnel ? this.rootTunnel() : undefined;
    return this.route(this.inclusiveKey(), { ...this.outerSource(), pmsiTunnel });
  }

  /** Type 3. */
  selective(channel?: Channel): Route {
    const pmsiTunnel = this.rootTunnel();
    return this.route(this.selectiveKey(channel), { ...this.outerSource(), pmsiTunnel });
  }

  /** Type 4. RFC roots look for the target that names them, vendors' roots for the VPN's own. */
  leaf({ nlri, attributes }: TunnelRoute): Route {
    const { address, exportTargets } = this.settings;
    const isRootInOwnAs = !attributes.asPath?.length;
    return this.route(
      { type: 'leaf', key: nlri, originator: address },
      {
        routeTargets: [addressTarget(attributes.nextHop ?? nlri.originator, 0), ...exportTargets],
        communities: isRootInOwnAs ? [Community.noExport] : undefined,
        pmsiTunnel: this.tunnel((attributes.pmsiTunnel?.flags ?? 0) & PmsiFlag.leafInformationPerFlow),
      },
    );
  }

  /** Type 5. In the global table the RD tells nothing, so a community names the originator (RFC 7716 §2.8.1). */
  sourceActive(source: Address, group: Address): Route {
    const { rd, isPublic, address, number } = this.settings;
    const routeImport = isPublic ? { address, number } : undefined;
    return this.route({ type: 'source-active', rd, source, group }, { routeImport });
  }

  /** Type 7, or type 6 when `towards` is the RP of a (*,G) (RFC 6514 §11.1.3). */
  join({ source, group }: Channel, towards: Address, { rd, attributes, pe, number }: Upstream): Route {
    const type = source === undefined ? 'shared-tree-join' : 'source-tree-join';
    const sourceAs = attributes.sourceAs ?? this.settings.as;
    return this.route(
      { type, rd, sourceAs, source: towards, group },
      { routeTargets: [addressTarget(pe, number)] },
    );
  }

  /** The unicast route by which other PEs choose this one as their upstream (RFC 6513 §5.1.2). */
  sources(prefix: Prefix): Route {
    const { isPublic, sourceFamily, rd, address, number, as, exportTargets } = this.settings;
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
      },
    };
  }

  private route(nlri: MvpnNlri, attributes: Attributes): Route {
    const { address, exportTargets } = this.settings;
    return {
      family: `ipv${this.family}-mvpn`,
      nlri,
      attributes: { nextHop: address, routeTargets: exportTargets, ...attributes },
    };
  }

  /** Over IPv6 the label is 0: the outer source tells the VPN. */
  private rootTunnel(): PmsiTunnel {
    return {
      ...this.tunnel(PmsiFlag.leafInformation),
      label: this.settings.native?.labels?.[this.family] ?? 0,
    };
  }

  private tunnel(flags: number): PmsiTunnel {
    const { subDomain, bfrId, address } = this.settings;
    return { flags, tunnelType: TunnelType.bier, label: 0, bier: { subDomain, bfrId, prefix: address } };
  }

  private outerSource(): Attributes {
    const { sourceAddress: address, sourceAttribute, behaviors, msidPrefixLength } = this.settings;
    if (address === undefined || this.settings.native) return {};
    if (sourceAttribute === 'prefix-sid')
      return { serviceSid: { address, behavior: behaviors[this.family] } };
    return {
      msid: { address, structure: { prefixLength: msidPrefixLength, idLength: 128 - msidPrefixLength } },
    };
  }
}
