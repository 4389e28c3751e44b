// The small programs in front of bierd_plan, with their maps. They outlast generations and daemons, so that a swap
// touches no device and empties no queue.
import { BpfMap, possibleCpus, u32 } from '../linux/bpf-map.js';
import { BpfObject, type MapOptions, type Program, programAt } from '../linux/libbpf.js';
import { checked, libc } from '../linux/libc.js';
import { abi, type ObjectName, objectPath } from './abi.js';

const F_DUPFD_CLOEXEC = 1030;
/** The kernel frees the places in a queue in batches, so it needs more than the programs use. */
const SPARE_QUEUE_FRAMES = 128;

/** Opens what an earlier daemon left under a name. The caller owns the descriptor. */
export type Reopen = (kind: 'program' | 'map', name: string) => number | undefined;

class EntryObject<MapName extends string> {
  readonly program: Program;
  readonly maps: Readonly<Record<MapName, BpfMap>>;

  /** Adopts the earlier daemon's program and maps if all of them open, and else loads new ones. */
  constructor(
    object: ObjectName,
    private readonly programName: string,
    maps: Record<MapName, MapOptions>,
    reopen: Reopen | undefined,
  ) {
    const names = Object.keys(maps) as MapName[];
    let fds = [reopen?.('program', programName), ...names.map((name) => reopen?.('map', name))].flatMap(
      (fd) => fd ?? [],
    );
    if (fds.length <= names.length) {
      for (const fd of fds) libc.close(fd);
      const loaded = new BpfObject(objectPath(object), maps);
      try {
        const own = [loaded.program(programName), ...names.map((name) => loaded.maps[name])];
        fds = own.map(({ fd }) => checked(libc.fcntl(fd, F_DUPFD_CLOEXEC, 0), 'keep a BPF object open'));
      } finally {
        loaded.close();
      }
    }
    const [program = -1, ...mapFds] = fds;
    this.program = programAt(program);
    const opened = names.map((name, index) => [name, BpfMap.owning(name, mapFds[index] ?? -1)]);
    this.maps = Object.fromEntries(opened) as Record<MapName, BpfMap>;
  }

  /** By name, what the next daemon needs. */
  get objects(): Record<string, { readonly fd: number; readonly id: number }> {
    return { [this.programName]: this.program, ...this.maps };
  }

  close(): void {
    libc.close(this.program.fd);
    for (const map of Object.values<BpfMap>(this.maps)) map.close();
  }
}

/** The XDP program of every device; see bpf/entry.c. */
export class Entry extends EntryObject<'planner'> {
  constructor(reopen?: Reopen) {
    super('entry', 'bierd_entry', { planner: { entries: 1 } }, reopen);
  }

  /** Takes effect on all devices at once. Without a planner, tc forwards everything. */
  use(plan: Program | undefined): void {
    if (plan) this.maps.planner.set(u32(0), u32(plan.fd));
    else this.maps.planner.delete(u32(0));
  }
}

/** The queues and kernel threads of `dataplane.cpus`; see bpf/spreader.c. */
export class Spreader extends EntryObject<'cpu_planner' | 'cpu_map' | 'cpu_queues'> {
  /** By CPU, how many frames a queue had given out when frames were last seen waiting in it. */
  private waitingAt = new Map<number, number>();

  constructor(reopen?: Reopen) {
    const perCpu = { entries: possibleCpus() };
    super(
      'spreader',
      'bierd_cpu_entry',
      { cpu_planner: { entries: 1 }, cpu_map: perCpu, cpu_queues: perCpu },
      reopen,
    );
  }

  /** A CPU that has a queue keeps it, with the frames in it. */
  start(cpus: readonly number[]): void {
    for (const cpu of cpus) if (this.maps.cpu_map.get(u32(cpu)).length === 0) this.renew(cpu);
  }

  /** Renews the queues that have not moved since the last call, as after their CPU was offline. Returns if any. */
  mend(cpus: readonly number[]): boolean {
    const { cpu_queue } = abi().structs;
    const before = this.waitingAt;
    this.waitingAt = new Map();
    for (const cpu of cpus) {
      const queue = this.maps.cpu_queues.valueAt(cpu);
      const taken = cpu_queue.number(queue, 'taken');
      if (cpu_queue.number(queue, 'queued') > taken) this.waitingAt.set(cpu, taken);
    }
    const stuck = cpus.filter((cpu) => before.has(cpu) && before.get(cpu) === this.waitingAt.get(cpu));
    for (const cpu of stuck) this.renew(cpu);
    return stuck.length > 0;
  }

  use(plan: Program): void {
    this.maps.cpu_planner.set(u32(0), u32(plan.fd));
  }

  /** The kernel forwards what still waits in a queue before it ends the thread. */
  stopExcept(cpus: readonly number[]): void {
    for (let cpu = 0; cpu < this.maps.cpu_map.entries; cpu++)
      if (!cpus.includes(cpu)) this.maps.cpu_map.delete(u32(cpu));
  }

  private renew(cpu: number): void {
    const { structs, constants } = abi();
    this.maps.cpu_map.set(u32(cpu), u32(constants.CPU_QUEUE_FRAMES + SPARE_QUEUE_FRAMES, this.program.fd));
    const queue = this.maps.cpu_queues.valueAt(cpu);
    structs.cpu_queue.bytes(queue, 'queued').copy(structs.cpu_queue.bytes(queue, 'taken'));
  }
}
