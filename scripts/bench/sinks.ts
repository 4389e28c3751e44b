// The far ends of the router's ports, where bpf/sink.c counts and checks every frame.
import { type BpfMap, u32 } from '../../src/linux/bpf-map.js';
import { swapXdp } from '../../src/linux/libbpf.js';
import type { Network } from './network.js';
import { attachTcIngress, loadObject } from './programs.js';
import type { Neighbor } from './traffic.js';

/** Where frames are taken from a veth most cheaply: `xdp` for XDP frames, `tc` for socket buffers. */
export type SinkHook = 'xdp' | 'tc';

export interface SinkCounters {
  readonly sink: string;
  /** For each neighbour that expects frames here. */
  readonly right: readonly number[];
  readonly wrong: number;
}

/** Offsets in struct sink. */
const SINK = { right: 0, wrong: 8, length: 16, words: 24 };
const SHARED_SLOTS = 16;
const END_OF_DESTINATION = 5;

/** An entry of the map. Neighbours on one port share an entry if their frames are equal, as in a bare broadcast. */
interface Slot {
  readonly index: number;
  readonly sink: string;
  neighbors: number;
}

export class Sinks {
  private readonly map: BpfMap;
  private readonly seen: BpfMap;
  private readonly slots: readonly Slot[];
  /** Whether all neighbours are on one port, where the destination MAC tells them apart. */
  private readonly isShared: boolean;

  /** `variants` is the size of the generator's rotation. That, and a shared port, need the XDP hook. */
  constructor(
    network: Network,
    hook: SinkHook,
    private readonly variants = 0,
  ) {
    const sinks = [...new Set(network.neighbors.map(({ sink }) => sink))];
    this.isShared = sinks.length < network.neighbors.length;
    this.slots = sinks.flatMap((sink) => {
      const indexes = this.isShared ? [...Array(SHARED_SLOTS).keys()] : [network.ifindex(sink)];
      return indexes.map((index) => ({ index, sink, neighbors: 0 }));
    });
    const entries = Math.max(...this.slots.map(({ index }) => index)) + 1;
    const object = loadObject('sink', { sinks: { entries }, '.data.seen': {} });
    const kind = this.isShared ? 'shared_sink' : variants > 0 ? 'rotation_sink' : 'sink';
    const program = object.program(`${hook}_${kind}`);
    this.map = object.maps.sinks;
    this.seen = object.maps['.data.seen'];
    network.inside(() => {
      for (const ifindex of sinks.map((sink) => network.ifindex(sink))) {
        if (hook === 'xdp') swapXdp(ifindex, undefined, program);
        else attachTcIngress(ifindex, program);
      }
    });
  }

  /** Starts the counts anew. Every frame is wrong at a sink that expects none. */
  expect(frames: ReadonlyMap<Neighbor, Buffer>): void {
    for (const slot of this.slots) {
      const own = [...frames].filter(([{ sink }, frame]) =>
        this.isShared
          ? frame.readUInt8(END_OF_DESTINATION) % SHARED_SLOTS === slot.index
          : sink === slot.sink,
      );
      const frame = own[0]?.[1] ?? Buffer.alloc(0);
      const value = Buffer.alloc(this.map.stride);
      value.writeBigUInt64LE(BigInt(frame.length), SINK.length);
      frame.copy(value, SINK.words);
      this.map.set(u32(slot.index), value);
      slot.neighbors = own.length;
    }
  }

  counters(): SinkCounters[] {
    return this.slots.map((slot) => ({
      sink: slot.sink,
      right: Array<number>(slot.neighbors).fill(this.rightFramesEach(slot)),
      wrong: this.total(slot, 'wrong'),
    }));
  }

  /** The packets that have reached the first neighbour. Cheap enough to pace a generator by. */
  delivered(): number {
    const slot = this.slots.find(({ neighbors }) => neighbors > 0);
    return slot ? this.rightFramesEach(slot) : 0;
  }

  hasSeenAllVariants(): boolean {
    return this.seen.get(u32(0)).every((flags) => !flags.subarray(0, this.variants).includes(0));
  }

  private rightFramesEach(slot: Slot): number {
    return Math.floor(this.total(slot, 'right') / slot.neighbors);
  }

  private total({ index }: Slot, counter: 'right' | 'wrong'): number {
    return this.map
      .get(u32(index))
      .reduce((sum, value) => sum + Number(value.readBigUInt64LE(SINK[counter])), 0);
  }
}
