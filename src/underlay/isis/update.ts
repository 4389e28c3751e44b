import type { IsisLevel } from '../../config/sections/isis.js';
import { Alarm } from '../../util/alarm.js';
import type { Circuit } from './circuit.js';
import type { Context } from './context.js';
import { compareLsps, Lsdb, isPurge, type StoredLsp } from './lsdb.js';
import { Flooding } from './flooding.js';
import { seal } from './packet/authentication.js';
import { TLV } from './packet/code-points.js';
import { nodeOf, type NodeId, systemOf } from './packet/ids.js';
import { LSP_FLAG, LSP_OFFSET, type Lsp, type LspSummary, type Snp } from './packet/pdu.js';
import { purgeOriginatorTlvs } from './packet/purge.js';
import { decodeLspEntries } from './packet/snp.js';
import { encodeTlvs } from './packet/tlv.js';

/** How long the overload bit stays set after an LSP found no room (ISO 10589 §7.3.19). */
const WAITING_TIME = 60_000;

export interface UpdateListener {
  /** Not called for a mere refresh. */
  nodeChanged(node: NodeId): void;
  fullnessChanged(): void;
  /** May throw MalformedError. */
  csnpReceived(circuit: Circuit, csnp: Snp): void;
  /** Called for each LSP or SNP entry with this router's system id. True if a newer version will be originated. */
  supersedes(received: LspSummary): boolean;
}

/** The bytes that a mere refresh does not change. */
function contentOf({ lsp }: StoredLsp): Buffer {
  if (isPurge(lsp)) return Buffer.alloc(0);
  const tlvs = lsp.tlvs.filter(({ type }) => type !== TLV.authentication);
  return Buffer.concat([Buffer.of(lsp.flags), encodeTlvs(tlvs)]);
}

/** Keeps one level's LSDB synchronized with the neighbours': the update process of ISO 10589 §7.3. */
export class UpdateProcess {
  readonly lsdb: Lsdb;
  /** During a graceful restart, this router's LSPs from before are kept instead of purged (RFC 5306 §3.4.1.1). */
  keepsOwnLsps = false;
  private readonly floodings = new Map<Circuit, Flooding>();
  private readonly waiting: Alarm;

  constructor(
    private readonly context: Context,
    readonly level: IsisLevel,
    private readonly listener: UpdateListener,
  ) {
    this.lsdb = new Lsdb(context.clock, (lsp) => this.purge(lsp));
    this.waiting = new Alarm(context.clock, () => listener.fullnessChanged());
  }

  get isFull(): boolean {
    return this.waiting.deadline !== Infinity;
  }

  /** Floods on a circuit for as long as it has an adjacency at this level. */
  circuitChanged(circuit: Circuit): void {
    if (circuit.upAt(this.level).length === 0) {
      this.floodings.get(circuit)?.stop();
      this.floodings.delete(circuit);
    } else if (!this.floodings.has(circuit)) {
      this.floodings.set(circuit, new Flooding(this.context, this.level, this.lsdb, circuit));
    }
  }

  synchronize(circuit: Circuit): void {
    this.floodings.get(circuit)?.synchronize();
  }

  helpRestart(circuit: Circuit): void {
    this.floodings.get(circuit)?.helpRestart();
  }

  /** Signs, stores and floods an LSP that this router made. */
  issue(fields: Omit<Lsp, 'kind' | 'level' | 'checksum'>): void {
    const lsp: Lsp = { ...fields, kind: 'lsp', level: this.level, checksum: 0 };
    const bytes = seal(lsp, this.context.settings.keys[this.level]);
    this.install({ ...lsp, checksum: bytes.readUInt16BE(LSP_OFFSET.checksum) }, bytes);
  }

  purge({ id, sequence }: Pick<LspSummary, 'id' | 'sequence'>): void {
    const flags = this.level === 1 ? LSP_FLAG.level1Router : LSP_FLAG.level2Router;
    const { purgeOriginator, systemId, hostname } = this.context.settings;
    const tlvs = purgeOriginator ? purgeOriginatorTlvs(systemId, hostname) : [];
    this.issue({ id, sequence, lifetime: 0, flags, tlvs });
  }

  /** §7.3.15.1 and §7.3.16.4. */
  receiveLsp(circuit: Circuit, lsp: Lsp, bytes: Buffer): void {
    const from = this.floodings.get(circuit);
    if (!from || (this.isOwn(lsp) && this.listener.supersedes(lsp))) return;
    const held = this.lsdb.get(lsp.id);
    const comparison = compareLsps(lsp, held?.lsp);
    if (comparison === 'older') return from.setSrm(lsp.id);
    if (comparison === 'confused') return this.purge(lsp);
    if (comparison === 'newer' && (held || !isPurge(lsp))) {
      if (!held && !this.hasRoom(lsp)) return;
      // A stale LSP from before this router restarted.
      if (this.isOwn(lsp) && !isPurge(lsp) && !this.keepsOwnLsps) return this.purge(lsp);
      this.install(lsp, bytes);
    }
    from.clearSrm(lsp.id);
    if (from.isPointToPoint) from.setSsn(lsp);
  }

  /** §7.3.15.2. Throws MalformedError. */
  receiveSnp(circuit: Circuit, snp: Snp): void {
    const from = this.floodings.get(circuit);
    const entries = decodeLspEntries(snp.tlvs);
    if (!from || (snp.kind === 'psnp' && !from.isPointToPoint && !circuit.isDis(this.level))) return;
    for (const entry of entries) this.receiveEntry(from, entry);
    if (snp.kind === 'psnp') return;
    this.listener.csnpReceived(circuit, snp);
    const listed = new Set(entries.map(({ id }) => id));
    for (const { lsp } of this.lsdb.between(snp.start, snp.end)) {
      if (!listed.has(lsp.id) && !isPurge(lsp)) from.setSrm(lsp.id);
    }
  }

  stop(): void {
    for (const flooding of this.floodings.values()) flooding.stop();
    this.lsdb.stop();
    this.waiting.cancel();
  }

  private receiveEntry(from: Flooding, entry: LspSummary): void {
    if (this.isOwn(entry) && this.listener.supersedes(entry)) return;
    const held = this.lsdb.get(entry.id);
    if (!held) {
      const exists = !isPurge(entry) && entry.sequence !== 0 && entry.checksum !== 0;
      if (exists && this.hasRoom(entry)) from.setSsn({ ...entry, sequence: 0 });
      return;
    }
    const comparison = compareLsps(entry, held.lsp);
    if (comparison === 'older' || comparison === 'confused') return from.setSrm(entry.id);
    if (from.isPointToPoint) from.clearSrm(entry.id);
    if (comparison === 'newer') from.setSsn(this.lsdb.summaryOf(held));
  }

  private install(lsp: Lsp, bytes: Buffer): void {
    const before = this.lsdb.get(lsp.id);
    const stored = this.lsdb.store(lsp, bytes);
    for (const flooding of this.floodings.values()) flooding.setSrm(lsp.id);
    if (before && contentOf(before).equals(contentOf(stored))) return;
    for (const { type } of stored.content.malformed) {
      this.context.count('isis-malformed-tlv');
      this.context.warn({ lsp: lsp.id, type }, 'a malformed TLV is ignored');
    }
    this.listener.nodeChanged(nodeOf(lsp.id));
  }

  private hasRoom({ id }: LspSummary): boolean {
    const { maxLsps } = this.context.settings;
    if (this.lsdb.size < maxLsps) return true;
    this.context.count('isis-database-full');
    this.context.warn({ lsp: id, maxLsps }, 'the IS-IS database is full; raise isis.max-lsps');
    const wasFull = this.isFull;
    this.waiting.restart(WAITING_TIME);
    if (!wasFull) this.listener.fullnessChanged();
    return false;
  }

  private isOwn({ id }: LspSummary): boolean {
    return systemOf(id) === this.context.settings.systemId;
  }
}
