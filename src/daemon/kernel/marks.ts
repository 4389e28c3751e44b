// A backup of the journal, which may be out of date or deleted with its directory. The daemon tags the kernel objects
// that it creates with a mark, a number that stands for its state directory:
//   the inner end of a veth    the alias `bierd MARK OUTER-END MTU`
//   an address on lo           MARK as its metric
//   the daemon's own veth      on its outer end, a note: an alias with the changes to other objects, as far as they fit
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import { listInterfaces } from '../../linux/interfaces.js';
import { listAliases, listLoopbackAddresses, MAX_ALIAS_LENGTH, setAlias } from '../../linux/marks.js';
import type { Netlink } from '../../linux/netlink.js';
import { filterProgram } from '../../linux/tc.js';
import { Alarm } from '../../util/alarm.js';
import { systemClock } from '../../util/clock.js';
import { hasCode } from '../../util/errors.js';
import { type Change, changeSchema, type Journal, type VethChange } from './journal.js';
import { ownersPrograms } from './program-owners.js';
import { markOf } from '../restart/state-dir.js';
import { isPrivateName } from './veth-names.js';

const RETRY_MS = 1000;
const NOTE_PREFIX = 'bierd-changes ';
/** If a note is too long, kinds are left out from the end of this list. */
const NOTED_KINDS = ['routes', 'all-multicast', 'sysctl', 'offloads', 'tc', 'far-offloads'] as const;
/** Part of the note's format: if it changed, an older daemon's note could not be read. */
const dictionary = Buffer.from(
  '[{"kind":"routes","protocol":201},{"kind":"all-multicast","ifindex":},' +
    '{"kind":"sysctl","name":"net/ipv4/conf/default/rp_filter","previous":"0"},' +
    '{"kind":"offloads","ifindex":,"features":["rx-gro-hw","rx-lro","rx-vlan-hw-parse","rx-vlan-stag-hw-parse"]},' +
    '{"kind":"tc","ifindex":,"ownsQdisc":true}]',
);
const MAX_NOTED_CHANGES = 200;

function encodeNote(journal: Journal): string {
  const kinds = NOTED_KINDS.map((kind) => journal.list(kind));
  for (; ; kinds.pop()) {
    const changes = kinds.flat();
    if (changes.length > MAX_NOTED_CHANGES) continue;
    const note = NOTE_PREFIX + deflateRawSync(JSON.stringify(changes), { dictionary }).toString('base64');
    if (note.length <= MAX_ALIAS_LENGTH) return note;
  }
}

function decodeNote(alias = ''): Change[] {
  if (!alias.startsWith(NOTE_PREFIX)) return [];
  try {
    const json = inflateRawSync(Buffer.from(alias.slice(NOTE_PREFIX.length), 'base64'), { dictionary });
    return changeSchema.array().parse(JSON.parse(json.toString()));
  } catch {
    return []; // Someone has edited the alias.
  }
}

/** Keeps the marks in step with the journal. */
export class Marks {
  private readonly mark: number;
  /** The aliases that were set, by the journal's entry for the veth. */
  private readonly aliases = new WeakMap<Change, { inner?: string; outer?: string }>();
  private readonly alarm = new Alarm(systemClock, () => this.update());
  private readonly unwatch: () => void;

  constructor(
    stateDir: string,
    private readonly netlink: Netlink,
    private readonly journal: Journal,
    private readonly daemonEnd: string,
  ) {
    this.mark = markOf(stateDir);
    // A change is journalled before its object is created, so mark it in the next turn of the event loop.
    this.unwatch = journal.changed.add(() => this.alarm.ringWithin(0));
  }

  close(): void {
    this.unwatch();
    this.alarm.cancel();
  }

  private update(): void {
    for (const veth of this.journal.list('veth')) {
      const before = this.aliases.get(veth) ?? {};
      const inner = ['bierd', this.mark, veth.outer, veth.outerMtu].join(' ');
      const outer = veth.outer === this.daemonEnd ? encodeNote(this.journal) : undefined;
      this.attempt(() => {
        if (inner !== before.inner) setAlias(this.netlink, veth.name, inner);
        if (outer && outer !== before.outer) setAlias(this.netlink, this.daemonEnd, outer);
        this.aliases.set(veth, { inner, outer });
      });
    }
    const own = new Set(this.journal.list('address').map(({ address }) => address));
    this.attempt(() => {
      for (const each of listLoopbackAddresses(this.netlink))
        if (own.has(each.address) && each.metric !== this.mark) each.setMetric(this.mark);
    });
  }

  private attempt(action: () => void): void {
    try {
      action();
    } catch (error) {
      // A veth that has gone is recreated, which changes the journal and so retries.
      if (!hasCode(error, 'ENODEV')) setTimeout(() => this.journal.changed.call(), RETRY_MS).unref();
    }
  }
}

type MarkedVeth = VethChange & { readonly outer: string; readonly mark: number };

/** The marked veths of every bierd in this namespace. */
export function markedVeths(netlink: Netlink): MarkedVeth[] {
  return [...listAliases(netlink)].flatMap(([name, alias]) => {
    const [, mark, outer, mtu] = /^bierd (\d+) (\S+) (\d*)$/.exec(alias) ?? [];
    if (outer === undefined || !isPrivateName(name)) return [];
    return {
      kind: 'veth' as const,
      name,
      outer,
      outerMtu: mtu ? Number(mtu) : undefined,
      mark: Number(mark),
    };
  });
}

/** Rebuilds from the marks the changes that a daemon with this state directory has made in this namespace. */
export function markedChanges(netlink: Netlink, stateDir: string): Change[] {
  const own = markOf(stateDir);
  const veths = markedVeths(netlink).flatMap(({ mark, ...veth }) => (mark === own ? veth : []));
  const addresses = listLoopbackAddresses(netlink).filter(({ metric }) => metric === own);
  const aliases = listAliases(netlink);
  const interfaces = veths.length > 0 ? listInterfaces(netlink) : [];
  const inner = new Set(veths.map(({ name }) => name));
  const programs = new Set(interfaces.filter(({ name }) => inner.has(name)).flatMap(ownersPrograms));
  const filtered = interfaces.filter(({ ifindex }) => programs.has(filterProgram(ifindex, 'ingress') ?? 0));
  return [
    ...veths,
    ...addresses.map(({ address }): Change => ({ kind: 'address', address })),
    ...veths.flatMap(({ outer }) => (isPrivateName(outer) ? decodeNote(aliases.get(outer)) : [])),
    ...filtered.map(({ ifindex }): Change => ({ kind: 'tc', ifindex, ownsQdisc: false })),
    ...Array.from(programs, (id): Change => ({ kind: 'program', id })),
  ];
}
