import type { Address, Prefix } from '../net/address.js';
import { sameList } from '../util/lists.js';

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
  /** Two silent periods cause a switch. The two paths' delays have to differ by less than one. */
  readonly periodMs: number;
  /** How long the primary has to send again before it is taken again. Absent: for as long as the standby sends. */
  readonly waitToRestoreMs?: number;
}

/** Who gets a flow. A packet takes its (S,G) if there is one, even an empty one, and otherwise its (*,G). */
export interface Flow extends FlowName {
  /** Egress routers for packets that enter here, ascending. */
  readonly bfrIds: readonly number[];
  /** Access ports and host interfaces, by name. A packet never goes back to the one it came from. */
  readonly ports: readonly string[];
  /** Ports whose hosts another router serves. The flow is fetched for them, and not sent there. */
  readonly standbyPorts?: readonly string[];
  /**
   * Enter only through the access port that the source is behind (see RpfRoute), or the host interface,
   * and never leave through that access port.
   */
  readonly rpfCheck?: boolean;
  /** The only outer source that the flow is taken from when it arrives over BIER. */
  readonly root?: Address;
  /** A second root, which the data plane itself turns to when `root` falls silent. */
  readonly standby?: StandbyRoot;
  /** A protocol's own group: from BIER it goes to the daemon alone, and from any port it is dropped. */
  readonly control?: boolean;
  /** Entering packets that name a virtual network take that network's flow instead, or none. */
  readonly byNetwork?: boolean;
}

/** Where the sources within a prefix are. The longest prefix of an instance wins. */
export interface RpfRoute {
  readonly instance: string;
  readonly prefix: Prefix;
  readonly port: string;
  /** False while another router forwards for that link. */
  readonly forwards: boolean;
}

/** Outer sources whose packets belong to an instance. The longest prefix wins. */
export interface Root {
  readonly prefix: Prefix;
  readonly instance: string;
}

export function flowId({ instance, source, group, network }: FlowName): string {
  // A template's result is a tree of its parts, which V8 copies to hash it and then keeps beside the copy.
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
type UncomparedField =
  | Exclude<keyof Flow, 'instance' | 'group' | ComparedField>
  | Exclude<keyof VirtualNetwork, 'id' | 'encapsulation'>
  | Exclude<keyof StandbyRoot, 'root' | 'periodMs' | 'waitToRestoreMs'>;

/** Compares every field but the instance and the group. */
export function sameFlow(
  a: Partial<Flow>,
  b: Partial<Flow> | undefined,
): [UncomparedField] extends [never] ? boolean : never {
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
    a.control === b.control &&
    a.byNetwork === b.byNetwork
  );
}
