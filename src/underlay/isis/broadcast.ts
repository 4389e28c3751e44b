import type { IsisLevel } from '../../config/sections/isis.js';
import type { Mac } from '../../net/address.js';
import type { Adjacency, ReceivedHello } from './adjacency.js';
import { Circuit } from './circuit.js';
import { ALL_LEVEL_ROUTERS } from './packet/code-points.js';
import type { RestartSignal } from './packet/hello.js';
import { isPseudonode, nodeId, type NodeId, systemOf } from './packet/ids.js';
import type { LanHello } from './packet/pdu.js';

/** The most bytes that a hello needs besides its list of neighbours. */
const HELLO_OVERHEAD = 256;

interface Candidate {
  readonly priority: number;
  readonly mac: Mac;
}

function outranks(a: Candidate, b: Candidate): boolean {
  return a.priority === b.priority ? a.mac > b.mac : a.priority > b.priority;
}

export class BroadcastCircuit extends Circuit<LanHello> {
  /** By level, the LAN id, once a DIS is elected and has announced its pseudonode. */
  private readonly lanIds = new Map<IsisLevel, NodeId | undefined>();

  neighborNode(level: IsisLevel): NodeId | undefined {
    return this.lanIds.get(level);
  }

  isDis(level: IsisLevel): boolean {
    return this.lanIds.get(level) === this.ownLanId;
  }

  sender(level: IsisLevel, mac: Mac): Adjacency<LanHello> | undefined {
    const adjacency = this.adjacencyByKey(`${level} ${mac}`);
    return adjacency?.state === 'up' ? adjacency : undefined;
  }

  protected destination(level: IsisLevel): Mac {
    return ALL_LEVEL_ROUTERS[level];
  }

  /**
   * The helper is the router that would be DIS among those that support restart and are not restarting (RFC
   * 5306 §3.2.1).
   */
  protected isHelper(level: IsisLevel): boolean {
    const self = { priority: this.config.priority, mac: this.link.state.mac };
    return !this.upAt(level).some(({ hello: { pdu, mac, content }, isRestarting }) => {
      return content.restart && !isRestarting && outranks({ priority: pdu.priority, mac }, self);
    });
  }

  protected keyOf({ pdu, mac }: ReceivedHello): string {
    return pdu.kind === 'lan-hello' ? `${pdu.level} ${mac}` : mac;
  }

  protected hellos(holdingTime: number, restart: RestartSignal): LanHello[] {
    const { levels, priority } = this.config;
    return levels.map((level) => ({
      kind: 'lan-hello',
      level,
      levels,
      source: this.context.settings.systemId,
      holdingTime,
      priority,
      lanId: this.lanIds.get(level) ?? this.ownLanId,
      tlvs: this.helloTlvs({ neighbors: this.listedAt(level), restart }),
    }));
  }

  protected accept(hello: ReceivedHello<LanHello>, levels: readonly IsisLevel[]): string | undefined {
    const { pdu, content } = hello;
    const known = this.adjacencyFor(hello);
    const capacity = Math.floor((this.maxPduSize - HELLO_OVERHEAD) / 6);
    if (!known && this.heardAt(pdu.level).length >= capacity) {
      return `a hello at this MTU lists at most ${capacity} neighbours`;
    }
    if (known && known.systemId !== pdu.source) this.remove(known, 'the neighbour changed');
    const state = content.neighbors.includes(this.link.state.mac) ? 'up' : 'initializing';
    const hasChanged = known?.hello.pdu.priority !== pdu.priority || known.hello.pdu.lanId !== pdu.lanId;
    this.update(hello, levels, state, hasChanged);
    return undefined;
  }

  protected override changed(): void {
    const changedLevels = this.config.levels.filter((level) => {
      const before = this.lanIds.get(level);
      this.lanIds.set(level, this.elect(level));
      return this.lanIds.get(level) !== before;
    });
    super.changed();
    for (const level of changedLevels) this.listener.synchronize(this, level);
  }

  private get ownLanId(): NodeId {
    return nodeId(this.context.settings.systemId, this.id);
  }

  private heardAt(level: IsisLevel): Adjacency<LanHello>[] {
    return this.adjacencies().filter(({ levels }) => levels.includes(level));
  }

  /** The neighbours to list in a hello. Those that wait for BFD are left out (RFC 6213 §3.2). */
  private listedAt(level: IsisLevel): Mac[] {
    return this.heardAt(level).flatMap((each) => (this.awaitsBfd(each) ? [] : each.hello.mac));
  }

  /** The highest priority wins, and then the highest MAC (ISO 10589 §8.4.5). Without neighbours there is no DIS. */
  private elect(level: IsisLevel): NodeId | undefined {
    const candidates = this.upAt(level).map(({ hello: { pdu, mac } }) => {
      const hasOwnLanId = systemOf(pdu.lanId) === pdu.source && isPseudonode(pdu.lanId);
      return { priority: pdu.priority, mac, lanId: hasOwnLanId ? pdu.lanId : undefined };
    });
    if (candidates.length === 0) return undefined;
    const self = { priority: this.config.priority, mac: this.link.state.mac, lanId: this.ownLanId };
    return candidates.reduce((best, candidate) => (outranks(candidate, best) ? candidate : best), self).lanId;
  }
}
