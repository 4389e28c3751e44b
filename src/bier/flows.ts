import type { Address, Prefix } from '../net/address.js';
import { sameList } from '../util/lists.js';

/** The instance of the global table. */
export const PUBLIC = 'public';

export const NETWORK_ENCAPSULATIONS = ['vxlan', 'nvgre', 'geneve'] as const;

/** A VNI or VSID. */
export interface VirtualNetwork {
  readonly encapsulation: (typeof NETWORK_ENCAPSULATIONS)[number];
  readonly id: number;
}

/** An (S,G), a (*,G) when `source` is absent, or one virtual network within a (*,G). */
export interface FlowName {
  readonly instance: string;
  readonly source?: Address;
  readonly group: Address;
  readonly network?: VirtualNetwork;
}

export interface StandbyRoot {
  readonly root: Address;
  /** Two periods without a packet cause a switchover. The two paths' delays must differ by less than one period. */
  readonly periodMs: number;
  /**
   * How long the primary must be sending again before the leaf reverts to it. If absent, the leaf stays on
   * the standby while the standby sends.
   */
  readonly waitToRestoreMs?: number;
  /** Until the primary has delivered a packet, the leaf reverts to it at once. */
  readonly isNew?: true;
}

/** A row of the flow table. A packet matches its (S,G) row, even one without outputs, or else its (*,G) row. */
export interface Flow extends FlowName {
  /** The BFERs of packets that enter the domain here, ascending. */
  readonly bfrIds: readonly number[];
  /** Outgoing access ports and host interfaces, by name. A packet is never sent back out of its incoming port. */
  readonly ports: readonly string[];
  /** Ports where another router is the forwarder. The flow is joined for these ports, but not sent out of them. */
  readonly standbyPorts?: readonly string[];
  /**
   * Accept packets only from the source's RPF interface (see RpfRoute) or the host interface, and never send
   * them out of the RPF interface.
   */
  readonly rpfCheck?: boolean;
  /** Over BIER, the flow is accepted only from this outer source. */
  readonly root?: Address;
  /** A second root. The data plane switches to it, without the daemon, when `root` falls silent. */
  readonly standby?: StandbyRoot;
  /** A control protocol's group. Packets from BIER go only to the daemon, and packets from any port are dropped. */
  readonly control?: boolean;
  /** At the ingress, a packet with a VNI or VSID matches only the flow of that virtual network. */
  readonly byNetwork?: boolean;
}

/** The RPF interface of the sources within a prefix. The longest prefix of an instance wins. */
export interface RpfRoute {
  readonly instance: string;
  readonly prefix: Prefix;
  /** Absent if the sources are behind no access port, whatever a shorter prefix says. */
  readonly port?: string;
  /** False while another router forwards for that link. */
  readonly forwards: boolean;
  /** What comes over BIER from these sources still leaves by the port: unicast may take another way than multicast. */
  readonly isLoose?: boolean;
}

/** Outer sources whose packets belong to an instance. The longest prefix wins. */
export interface Root {
  readonly prefix: Prefix;
  readonly instance: string;
}

export function flowId({ instance, source, group, network }: FlowName): string {
  // A template literal would give a rope, which V8 flattens to hash it and then keeps beside the flat copy.
  const id = [instance, source ?? '*', group].join(' ');
  return network ? `${id} ${network.encapsulation} ${network.id}` : id;
}

type ComparedField =
  | 'source'
  | 'network'
  | 'bfrIds'
  | 'ports'
  | 'standbyPorts'
  | 'rpfCheck'
  | 'root'
  | 'standby'
  | 'control'
  | 'byNetwork';

/** A new field of a flow keeps `sameFlow` from compiling. Compare the field there, then list it here. */
type UncomparedFields = [
  Exclude<keyof Flow, 'instance' | 'group' | ComparedField>,
  Exclude<keyof VirtualNetwork, 'id' | 'encapsulation'>,
  Exclude<keyof StandbyRoot, 'root' | 'periodMs' | 'waitToRestoreMs' | 'isNew'>,
];

/** Compares every field but the instance and the group. */
export function sameFlow(
  a: Partial<Flow>,
  b: Partial<Flow> | undefined,
): UncomparedFields extends never[] ? boolean : never {
  return (
    b !== undefined &&
    a.source === b.source &&
    a.network?.id === b.network?.id &&
    a.network?.encapsulation === b.network?.encapsulation &&
    sameList(a.bfrIds, b.bfrIds) &&
    sameList(a.ports, b.ports) &&
    sameList(a.standbyPorts, b.standbyPorts) &&
    a.rpfCheck === b.rpfCheck &&
    a.root === b.root &&
    a.standby?.root === b.standby?.root &&
    a.standby?.periodMs === b.standby?.periodMs &&
    a.standby?.waitToRestoreMs === b.standby?.waitToRestoreMs &&
    a.standby?.isNew === b.standby?.isNew &&
    a.control === b.control &&
    a.byNetwork === b.byNetwork
  );
}
