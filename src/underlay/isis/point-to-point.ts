import type { IsisLevel } from '../../config/sections/isis.js';
import type { Mac } from '../../net/address.js';
import type { Adjacency, ReceivedHello } from './adjacency.js';
import { Circuit } from './circuit.js';
import { formatLevels } from './diagnosis.js';
import { ALL_ROUTERS } from './packet/code-points.js';
import type { AdjacencyState, RestartSignal, ThreeWay } from './packet/hello.js';
import { nodeId, type NodeId } from './packet/ids.js';
import type { P2pHello } from './packet/pdu.js';

/** The next state, by the present one and the neighbour's (RFC 5303 §3.2). */
const HANDSHAKE: Record<AdjacencyState, Record<AdjacencyState, AdjacencyState>> = {
  down: { down: 'initializing', initializing: 'up', up: 'down' },
  initializing: { down: 'initializing', initializing: 'up', up: 'up' },
  up: { down: 'initializing', initializing: 'up', up: 'up' },
};

const THE_NEIGHBOR = 'neighbor';

export class PointToPointCircuit extends Circuit<P2pHello> {
  neighborNode(level: IsisLevel): NodeId | undefined {
    const adjacency = this.sender(level);
    return adjacency?.nextHop === undefined ? undefined : nodeId(adjacency.systemId);
  }

  isDis(): boolean {
    return false;
  }

  sender(level: IsisLevel): Adjacency<P2pHello> | undefined {
    const adjacency = this.adjacencyByKey(THE_NEIGHBOR);
    return adjacency?.state === 'up' && adjacency.levels.includes(level) ? adjacency : undefined;
  }

  /** RFC 5309 §4.1. */
  protected destination(): Mac {
    return ALL_ROUTERS;
  }

  protected isHelper(): boolean {
    return true;
  }

  protected keyOf(): string {
    return THE_NEIGHBOR;
  }

  protected hellos(holdingTime: number, restart: RestartSignal): P2pHello[] {
    const known = this.adjacencyByKey(THE_NEIGHBOR);
    // The handshake does not advance until BFD is up (RFC 6213 §3.2).
    const adjacency = known && !this.awaitsBfd(known) ? known : undefined;
    const threeWay: ThreeWay = {
      state: adjacency?.state ?? 'down',
      circuitId: this.id,
      neighbor: adjacency?.systemId,
      neighborCircuitId: adjacency?.hello.content.threeWay?.circuitId,
    };
    const tlvs = this.helloTlvs({ neighbors: [], threeWay, restart });
    const source = this.context.settings.systemId;
    const { levels } = this.config;
    return [{ kind: 'p2p-hello', levels, source, holdingTime, circuitId: this.id & 0xff, tlvs }];
  }

  protected accept(hello: ReceivedHello<P2pHello>, levels: readonly IsisLevel[]): string | undefined {
    const { threeWay } = hello.content;
    const { systemId } = this.context.settings;
    if ((threeWay?.neighbor ?? systemId) !== systemId) return `its neighbour is ${threeWay?.neighbor}`;
    if ((threeWay?.neighborCircuitId ?? this.id) !== this.id) return 'its adjacency is with another circuit';

    const known = this.adjacencyByKey(THE_NEIGHBOR);
    if (known && !isSameNeighbor(known, hello, levels)) this.remove(known, 'the neighbour changed');
    const present = this.adjacencyByKey(THE_NEIGHBOR)?.state ?? 'down';
    // Without the three-way TLV, the link is taken to work both ways.
    const state = threeWay ? HANDSHAKE[present][threeWay.state] : 'up';
    // The neighbour still has an adjacency from before this router restarted. A hello resets it.
    if (state === 'down') this.triggerHello();
    else this.update(hello, levels, state, false);
    return undefined;
  }
}

function isSameNeighbor(known: Adjacency, hello: ReceivedHello, levels: readonly IsisLevel[]): boolean {
  return (
    known.systemId === hello.pdu.source &&
    formatLevels(known.levels) === formatLevels(levels) &&
    known.hello.content.threeWay?.circuitId === hello.content.threeWay?.circuitId
  );
}
