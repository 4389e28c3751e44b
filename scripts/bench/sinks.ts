// The far ends of the router's ports, where bpf/sink.c counts and checks every frame.
import { type BpfMap, u32 } from '../../src/linux/bpf-map.js';
import { swapXdp } from '../../src/linux/libbpf.js';
import type { Network } from './network.js';
import { attachTcIngress, loadObject } from './programs.js';
import type { Neighbor } from './traffic.js';

/** Where frames are taken from a veth most cheaply: `xdp` for XDP frames, `tc` for socket buffers. */
export type SinkHook = 'xdp' | 'tc';

export interface SinkCounters {
  readonly neighbor: Neighbor;
  readonly right: number;
  readonly wrong: number;
}

/** Offsets in struct sink. */
const SINK = { right: 0, wrong: 8, length: 16, words: 24 };

export class Sinks {
  private readonly map: BpfMap;
  private readonly ends: readonly { neighbor: Neighbor; ifindex: number }[];

  constructor(network: Network, hook: SinkHook) {
    this.ends = network.neighbors.map((neighbor) => ({ neighbor, ifindex: network.ifindex(neighbor.sink) }));
    const ifindexes = this.ends.map(({ ifindex }) => ifindex);
    const object = loadObject('sink', { sinks: { entries: Math.max(...ifindexes) + 1 } });
    const program = object.program(`${hook}_sink`);
    this.map = object.maps.sinks;
    network.inside(() => {
      for (const ifindex of ifindexes) {
        if (hook === 'xdp') swapXdp(ifindex, undefined, program);
        else attachTcIngress(ifindex, program);
      }
    });
  }

  /** Starts the counts anew. Every frame is wrong at a sink that expects none. */
  expect(frames: ReadonlyMap<Neighbor, Buffer>): void {
    for (const { neighbor, ifindex } of this.ends) {
      const frame = frames.get(neighbor) ?? Buffer.alloc(0);
      const sink = Buffer.alloc(this.map.stride);
      sink.writeBigUInt64LE(BigInt(frame.length), SINK.length);
      frame.copy(sink, SINK.words);
      this.map.set(u32(ifindex), sink);
    }
  }

  counters(): SinkCounters[] {
    return this.ends.flatMap(({ neighbor, ifindex }) =>
      this.map.get(u32(ifindex)).map((sink) => ({
        neighbor,
        right: Number(sink.readBigUInt64LE(SINK.right)),
        wrong: Number(sink.readBigUInt64LE(SINK.wrong)),
      })),
    );
  }
}
