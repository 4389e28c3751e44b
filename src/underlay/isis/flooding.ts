import type { IsisLevel } from '../../config/sections/isis.js';
import { Alarm } from '../../util/alarm.js';
import type { Circuit } from './circuit.js';
import type { Context } from './context.js';
import type { Lsdb, StoredLsp } from './lsdb.js';
import { authenticationSize, seal } from './packet/authentication.js';
import { FIRST_LSP_ID, LAST_LSP_ID, type LspId, lspIdAfter, nodeId } from './packet/ids.js';
import { HEADER_SIZE, LSP_OFFSET, type LspSummary, type Snp } from './packet/pdu.js';
import { encodeLspEntries, entriesThatFit } from './packet/snp.js';
import { groupBySize } from './packet/tlv.js';

const RETRANSMIT_INTERVAL = 5000;
const CSNP_INTERVAL = 10_000;
/** Routers on a LAN come up with each other at slightly different times, so a second CSNP follows soon. */
const SECOND_CSNP_DELAY = 500;
const PSNP_DELAY = 10;
/** 5,000 LSPs a second, in bursts that a default socket buffer holds. */
const BURST = { lsps: 50, interval: 10 };

/** The flooding state of one circuit at one level: the SRM and SSN flags of ISO 10589 §7.3.15. */
export class Flooding {
  private readonly srm = new Set<LspId>();
  /** When each LSP is due for retransmission, earliest first. Point-to-point only. */
  private readonly unacknowledged = new Map<LspId, number>();
  private readonly ssn = new Map<LspId, LspSummary>();
  private readonly alarms: Record<'send' | 'retransmit' | 'psnp' | 'csnp', Alarm>;
  private nextCsnpDelay = CSNP_INTERVAL;

  constructor(
    private readonly context: Context,
    private readonly level: IsisLevel,
    private readonly lsdb: Lsdb,
    readonly circuit: Circuit,
  ) {
    this.alarms = {
      send: new Alarm(context.clock, () => this.sendBurst()),
      retransmit: new Alarm(context.clock, () => this.retransmit()),
      psnp: new Alarm(context.clock, () => this.sendPsnps()),
      csnp: new Alarm(context.clock, () => this.sendCsnps()),
    };
  }

  get isPointToPoint(): boolean {
    return this.circuit.config.network === 'point-to-point';
  }

  setSrm(id: LspId): void {
    this.ssn.delete(id);
    this.unacknowledged.delete(id);
    this.srm.add(id);
    if (this.alarms.send.deadline === Infinity) this.alarms.send.ringWithin(0);
  }

  /** Call when the neighbours have this LSP, or a newer one. */
  clearSrm(id: LspId): void {
    this.srm.delete(id);
    this.unacknowledged.delete(id);
  }

  /** Lists an LSP in the next PSNP, which acknowledges that version and asks for any newer one. */
  setSsn(summary: LspSummary): void {
    if (this.ssn.size >= this.context.settings.maxLsps) this.sendPsnps();
    this.ssn.set(summary.id, summary);
    this.alarms.psnp.ringWithin(PSNP_DELAY);
  }

  /**
   * On a point-to-point link every LSP is marked as sent but unacknowledged (§7.3.17). The neighbour's CSNP
   * normally acknowledges most before they are retransmitted, so only the difference crosses the link.
   */
  synchronize(): void {
    if (this.isPointToPoint) {
      for (const { lsp } of this.lsdb.between(FIRST_LSP_ID, LAST_LSP_ID)) this.awaitAcknowledgement(lsp.id);
    }
    this.nextCsnpDelay = SECOND_CSNP_DELAY;
    this.alarms.csnp.ringWithin(PSNP_DELAY);
  }

  /** Sends CSNPs and every LSP to a restarting neighbour (RFC 5306 §3.2.1), even if this router is not the DIS. */
  helpRestart(): void {
    const all = this.lsdb.between(FIRST_LSP_ID, LAST_LSP_ID);
    this.sendCsnpSet(all);
    for (const { lsp } of all) this.setSrm(lsp.id);
  }

  stop(): void {
    for (const alarm of Object.values(this.alarms)) alarm.cancel();
  }

  private sendBurst(): void {
    let sent = 0;
    for (const id of this.srm) {
      if (sent++ === BURST.lsps) return this.alarms.send.ringWithin(BURST.interval);
      this.srm.delete(id);
      this.transmit(id);
    }
  }

  private transmit(id: LspId): void {
    const stored = this.lsdb.get(id);
    if (!stored) return;
    if (stored.bytes.length > this.circuit.maxPduSize) {
      this.context.count('isis-lsp-too-big');
      const fields = { lsp: id, size: stored.bytes.length, interface: this.circuit.link.name };
      return this.context.warn(fields, "an LSP does not fit the interface's MTU; lower its router's lsp-mtu");
    }
    const bytes = Buffer.from(stored.bytes);
    bytes.writeUInt16BE(this.lsdb.summaryOf(stored).lifetime, LSP_OFFSET.lifetime);
    this.circuit.send(this.level, bytes);
    if (this.isPointToPoint) this.awaitAcknowledgement(id);
  }

  private awaitAcknowledgement(id: LspId): void {
    const due = this.context.clock.now() + RETRANSMIT_INTERVAL;
    this.unacknowledged.delete(id);
    this.unacknowledged.set(id, due);
    this.alarms.retransmit.ringBy(due);
  }

  private retransmit(): void {
    for (const [id, due] of this.unacknowledged) {
      if (due > this.context.clock.now()) return this.alarms.retransmit.ringBy(due);
      this.context.count('isis-lsp-retransmitted');
      this.setSrm(id);
    }
  }

  private sendPsnps(): void {
    for (const entries of this.split([...this.ssn.values()])) {
      this.sendSnp({ kind: 'psnp', ...this.snpFields(entries) });
    }
    this.ssn.clear();
  }

  private sendCsnps(): void {
    if (!this.isPointToPoint) {
      if (!this.circuit.isDis(this.level)) return;
      this.alarms.csnp.ringWithin(this.context.jitter(this.nextCsnpDelay));
      this.nextCsnpDelay = CSNP_INTERVAL;
    }
    this.sendCsnpSet(this.lsdb.between(FIRST_LSP_ID, LAST_LSP_ID));
  }

  private sendCsnpSet(all: readonly StoredLsp[]): void {
    const groups = this.split(all.map((stored) => this.lsdb.summaryOf(stored)));
    let start = FIRST_LSP_ID;
    for (const entries of groups.slice(0, -1)) {
      const end = entries.at(-1)?.id ?? start;
      this.sendSnp({ kind: 'csnp', start, end, ...this.snpFields(entries) });
      start = lspIdAfter(end);
    }
    this.sendSnp({ kind: 'csnp', start, end: LAST_LSP_ID, ...this.snpFields(groups.at(-1) ?? []) });
  }

  private split(entries: readonly LspSummary[]): LspSummary[][] {
    const { keys, lspMtu } = this.context.settings;
    const size = Math.min(this.circuit.maxPduSize, lspMtu);
    const room = size - HEADER_SIZE.csnp - authenticationSize(keys[this.level]);
    return groupBySize(entries, entriesThatFit(room), () => 1);
  }

  private snpFields(entries: readonly LspSummary[]): Pick<Snp, 'level' | 'source' | 'tlvs'> {
    return {
      level: this.level,
      source: nodeId(this.context.settings.systemId),
      tlvs: encodeLspEntries(entries),
    };
  }

  private sendSnp(snp: Snp): void {
    this.circuit.send(this.level, seal(snp, this.context.settings.keys[this.level]));
  }
}
