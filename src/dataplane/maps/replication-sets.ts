// Installs a replication set, a devmap with exactly the copies that a plan needs, whenever the programs ask
// for one. Until then they use a fallback devmap, so no delay or failure here loses a packet.
import { randomInt } from 'node:crypto';
import { BpfMap, MAP_TYPE, u32 } from '../../linux/bpf-map.js';
import { messageOf } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import { abi } from '../abi.js';
import type { Devmaps } from './devmaps.js';
import type { Device, Layout } from './layout.js';
import type { Maps } from './definitions.js';

const MAX_WAITING = 1024;
/** Finding the least used sets means reading all the counts, so several sets are picked at a time. */
const EVICTED_SHARE = 1 / 16;
/** About as many sets as stay in a core's own cache, beside the frames. */
const MAX_CACHED_SETS = 256;
const DEVICE_VALUE_SIZE = 8;

interface Installed {
  /** Its place in the maps. */
  readonly index: number;
  /** Its count of uses when victims were last picked. */
  uses: number;
}

export class ReplicationSets {
  private readonly installed = new Map<bigint, Installed>();
  private readonly waiting = new Map<bigint, Device[]>();
  private readonly devicesBySlot: ReadonlyMap<number, Device>;
  private readonly limit: number;
  private victims: bigint[] = [];
  private working: Promise<void> | undefined;
  private isStopped = false;

  constructor(
    private readonly maps: Maps,
    layout: Layout,
    private readonly devmaps: Devmaps,
    private readonly log: Log,
  ) {
    this.devicesBySlot = new Map([...layout.devices.xdp.values()].map((device) => [device.slot, device]));
    this.limit = layout.router.replicationSets;
    if (this.limit > 0) maps.set_requests.listen((request) => this.enqueue(request));
  }

  get size(): number {
    return this.installed.size;
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    await this.working;
  }

  private enqueue(request: Buffer): void {
    const struct = abi().structs.replication_set;
    const key = struct.bytes(request, 'key').readBigUInt64LE();
    if (this.isStopped || this.installed.has(key) || this.waiting.size >= MAX_WAITING) return;
    const slots = struct.bytes(request, 'ports');
    const ports = Array.from({ length: struct.number(request, 'copies') }, (_, copy) => {
      return this.devicesBySlot.get(slots.readUInt32LE(4 * copy)) ?? [];
    });
    this.waiting.set(key, ports.flat());
    this.working ??= this.work().finally(() => (this.working = undefined));
  }

  /** Installs one set at a time, since each update blocks a thread of the pool for a grace period. */
  private async work(): Promise<void> {
    for (const [key, ports] of this.waiting) {
      if (this.isStopped) return;
      try {
        if (this.installed.size >= this.limit) await this.evict(this.nextVictim());
        await this.install(key, await this.placeFor(key), ports);
      } catch (error) {
        this.log.debug({ error: messageOf(error) }, 'could not install a replication set');
      }
      this.waiting.delete(key);
    }
  }

  /** The keys as the programs read them; see set_keys in bpf/lib/maps.h. */
  private get keys(): BigUint64Array {
    return new BigUint64Array(this.maps.set_keys.bytes.buffer);
  }

  /** A free place in the key's bucket. A full bucket gives up one of its sets, at random. */
  private async placeFor(key: bigint): Promise<number> {
    const { SET_WAYS } = abi().constants;
    const first = Number(((key >> 32n) * BigInt(this.keys.length / SET_WAYS)) >> 32n) * SET_WAYS;
    const free = this.keys.subarray(first, first + SET_WAYS).indexOf(0n);
    const index = first + (free < 0 ? randomInt(SET_WAYS) : free);
    await this.evict(this.keys[index]);
    return index;
  }

  private async install(key: bigint, index: number, ports: readonly Device[]): Promise<void> {
    const set = BpfMap.create('set_devmap', MAP_TYPE.devices, DEVICE_VALUE_SIZE, ports.length);
    try {
      ports.forEach((port, place) => this.devmaps.put(set, place, port));
      await this.maps.replication_sets.updateAsync(u32(index), set);
    } finally {
      set.close();
    }
    this.installed.set(key, { index, uses: this.usesAt(index) });
    Atomics.store(this.keys, index, key);
    if (this.installed.size > MAX_CACHED_SETS) this.maps['.data.cold'].publish(0, 1);
  }

  /** The deletion waits until no packet can have seen the key, so the place is then free for another. */
  private async evict(key: bigint | undefined): Promise<void> {
    const index = this.installed.get(key ?? 0n)?.index;
    if (key === undefined || index === undefined) return;
    Atomics.store(this.keys, index, 0n);
    this.installed.delete(key);
    await this.maps.replication_sets.updateAsync(u32(index), undefined);
  }

  private nextVictim(): bigint | undefined {
    this.victims = this.victims.filter((key) => this.installed.has(key));
    if (this.victims.length === 0) this.victims = this.leastUsed();
    return this.victims.shift();
  }

  private usesAt(index: number): number {
    return this.maps.set_uses
      .get(u32(index))
      .reduce((sum, value) => sum + Number(value.readBigUInt64LE()), 0);
  }

  /** The sets least used since the last call. Among equals, the oldest come first. */
  private leastUsed(): bigint[] {
    const recent = [...this.installed].map(([key, set]) => {
      const before = set.uses;
      set.uses = this.usesAt(set.index);
      return { key, uses: set.uses - before };
    });
    recent.sort((a, b) => a.uses - b.uses);
    return recent.slice(0, Math.ceil(this.limit * EVICTED_SHARE)).map(({ key }) => key);
  }
}
