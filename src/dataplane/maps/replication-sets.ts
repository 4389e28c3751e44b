// Installs a replication set, a devmap with exactly the copies that a plan needs, whenever the programs ask
// for one. Until then they use a fallback devmap, so no delay or failure here loses a packet.
import { BpfMap, MAP_TYPE } from '../../linux/bpf-map.js';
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

function keyBytes(key: bigint): Buffer {
  return Buffer.from(BigUint64Array.of(key).buffer);
}

export class ReplicationSets {
  /** By key, each set's count of uses when victims were last picked. */
  private readonly installed = new Map<bigint, number>();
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
        if (this.installed.size >= this.limit) await this.evict();
        await this.install(key, ports);
      } catch (error) {
        this.log.debug({ error: messageOf(error) }, 'could not install a replication set');
      }
      this.waiting.delete(key);
    }
  }

  private async install(key: bigint, ports: readonly Device[]): Promise<void> {
    const set = BpfMap.create('set_devmap', MAP_TYPE.devices, DEVICE_VALUE_SIZE, ports.length);
    try {
      ports.forEach((port, index) => this.devmaps.put(set, index, port));
      await this.maps.replication_sets.updateAsync(keyBytes(key), set);
    } finally {
      set.close();
    }
    this.installed.set(key, 0);
    if (this.installed.size > MAX_CACHED_SETS) this.maps['.data.cold'].publish(0, 1);
    this.maps.set_uses.set(keyBytes(key), keyBytes(0n));
  }

  private async evict(): Promise<void> {
    if (this.victims.length === 0) this.victims = this.leastUsed();
    const key = this.victims.shift();
    if (key === undefined) return;
    await this.maps.replication_sets.updateAsync(keyBytes(key), undefined);
    this.maps.set_uses.delete(keyBytes(key));
    this.installed.delete(key);
  }

  /** The sets least used since the last call. Among equals, the oldest come first. */
  private leastUsed(): bigint[] {
    const recent = [...this.installed].map(([key, before]) => {
      const perCpu = this.maps.set_uses.get(keyBytes(key));
      const uses = perCpu.reduce((sum, value) => sum + Number(value.readBigUInt64LE()), 0);
      this.installed.set(key, uses);
      return { key, uses: uses - before };
    });
    recent.sort((a, b) => a.uses - b.uses);
    return recent.slice(0, Math.ceil(this.limit * EVICTED_SHARE)).map(({ key }) => key);
  }
}
