import type { IsisLevel } from '../../config/sections/isis.js';
import type { Mac } from '../../net/address.js';
import type { Adjacency, HeardHello } from './adjacency.js';
import { Circuit } from './circuit.js';
import { ALL_LEVEL_ROUTERS } from './packet/code-points.js';
import type { RestartSignal } from './packet/hello.js';
import { isPseudonode, nodeId, type NodeId, systemOf } from './packet/ids.js';
import type { LanHello } from './packet/pdu.js';

/** What a hello needs beside its list of neighbours, at the most. */
const HELLO_OVERHEAD = 256;

interface Candidate {
  readonly priority: number;
  readonly mac: Mac;
}

function outranks(a: Candidate, b: Candidate): boolean {
  return a.priority === b.priority ? a.mac > b.mac : a.priority > b.priority;
}

export class BroadcastCircuit extends Circuit<LanHello> {
  /** By level, the pseudonode of the DIS, once there is one and it has named it. */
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

  /** The router that would be the DIS among those that know the signal and are not restarting (RFC 5306 §3.2.1). */
  protected isHelper(level: IsisLevel): boolean {
    const self = { priority: this.config.priority, mac: this.link.state.mac };
    return !this.upAt(level).some(({ hello: { pdu, mac, content }, isRestarting }) => {
      return content.restart && !isRestarting && outranks({ priority: pdu.priority, mac }, self);
    });
  }

  protected keyOf({ pdu, mac }: HeardHello): string {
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

  protected accept(hello: HeardHello<LanHello>, levels: readonly IsisLevel[]): string | undefined {
    const { pdu, content } = hello;
    const known = this.adjacencyFor(hello);
    const capacity = Math.floor((this.maxPduSize - HELLO_OVERHEAD) / 6);
    if (!known && this.heardAt(pdu.level).length >= capacity) {
      return `a hello at this MTU lists at most ${capacity} neighbours`;
    }
    if (known && known.systemId !== pdu.source) this.remove(known, 'the neighbour changed');
    const state = content.neighbors.includes(this.link.state.mac) ? 'up' : 'initializing';
    const isNews = known?.hello.pdu.priority !== pdu.priority || known.hello.pdu.lanId !== pdu.lanId;
    this.update(hello, levels, state, isNews);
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

  /** Not those that wait for BFD (RFC 6213 §3.2). */
  private listedAt(level: IsisLevel): Mac[] {
    return this.heardAt(level).flatMap((each) => (this.awaitsBfd(each) ? [] : each.hello.mac));
  }

  /** The highest priority wins, and then the highest MAC (ISO 10589 §8.4.5). A router alone is no DIS. */
  private elect(level: IsisLevel): NodeId | undefined {
    const rivals = this.upAt(level).map(({ hello: { pdu, mac } }) => {
      const hasNamedIt = systemOf(pdu.lanId) === pdu.source && isPseudonode(pdu.lanId);
      return { priority: pdu.priority, mac, lanId: hasNamedIt ? pdu.lanId : undefined };
    });
    if (rivals.length === 0) return undefined;
    const self = { priority: this.config.priority, mac: this.link.state.mac, lanId: this.ownLanId };
    return rivals.reduce((best, rival) => (outranks(rival, best) ? rival : best), self).lanId;
  }
}
