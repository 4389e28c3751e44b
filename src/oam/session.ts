// The requests of one ping or trace, and the replies that match them (draft-ietf-bier-ping-28 §4.3 and §4.6).
import type { Address } from '../net/address.js';
import type { Clock } from '../util/clock.js';
import { isFromBfer, MAPPING_FLAG, REPLY_MODE, TIME_FORMAT } from './code-points.js';
import { type Echo, encodeEcho, headerLength, ntpTimestamp } from './echo.js';
import { encodeTlv, type DownstreamMapping, type Tlv, tlvsOf } from './tlvs.js';
import type { Envelope, Transport } from './transport.js';

/** Enough for every BFR-id to answer one request before any reply is read. */
const MAX_WAITING_REPLIES = 65_536;
/** Downstream mappings are left out of a request that they would make longer than the minimum IPv6 MTU. */
const SAFE_PACKET_LENGTH = 1280;
/** Keeps a run with many sets within a responder's rate limit. */
const REQUESTS_PER_MS = 0.5;
const BURST = 32;

export interface SessionHost {
  readonly clock: Clock;
  readonly transport: Transport;
  readonly prefix: Address;
  unixMs(): number;
}

export interface Request extends Envelope {
  /** The BFR-ids that should answer; by default, all of `bits`. */
  readonly targets?: readonly number[];
  readonly mappings?: readonly DownstreamMapping[];
}

export interface Reply {
  /** As `send` returned it. */
  readonly sequence: number;
  /** The responder's BFR-prefix. */
  readonly from: Address;
  readonly returnCode: number;
  readonly rttMs: number;
  /** The responder's BFR-id, if it is a target. */
  readonly bfrId?: number;
  /** The bits that reached the responder, if it reports them. */
  readonly incoming?: readonly number[];
  readonly wasPopped: boolean;
  readonly mappings: readonly DownstreamMapping[];
}

export class Session {
  private sequence = 0;
  private readonly sentAt = new Map<number, number>();
  private replies: Reply[] = [];
  private wake: (() => void) | undefined;
  private pacedUntil = -Infinity;

  constructor(
    readonly host: SessionHost,
    private readonly handle: number,
    readonly signal: AbortSignal,
  ) {
    signal.addEventListener('abort', () => this.wake?.(), { once: true });
  }

  /** Resolves with the request's sequence number. Its replies are accepted until `forget`. */
  async send(request: Request): Promise<number> {
    const { clock, transport } = this.host;
    this.pacedUntil = Math.max(this.pacedUntil, clock.now()) + 1 / REQUESTS_PER_MS;
    const due = this.pacedUntil - BURST / REQUESTS_PER_MS;
    while (clock.now() < due && !this.signal.aborted) await this.sleep(due);
    const sequence = (this.sequence = (this.sequence + 1) >>> 0);
    const message = encodeEcho({
      form: transport.form,
      type: 'request',
      sentFormat: TIME_FORMAT.ntp,
      receivedFormat: 0,
      replyMode: transport.replyMode ?? REPLY_MODE.udp,
      returnCode: 0,
      handle: this.handle,
      sequence,
      sent: ntpTimestamp(this.host.unixMs()),
      received: [0, 0],
      tlvs: this.tlvsOf(request),
    });
    this.sentAt.set(sequence, clock.now());
    transport.send(request, message);
    return sequence;
  }

  forget(sequence: number): void {
    this.sentAt.delete(sequence);
  }

  /** The length of a request without mappings, as a BIER payload. */
  payloadLength(request: Request): number {
    return Math.max(request.size, this.lengthWith(this.tlvsOf({ ...request, mappings: [] })));
  }

  /** False if the reply matches no request. */
  take({ sequence, returnCode, tlvs }: Echo, source: Address): boolean {
    const sentAt = this.sentAt.get(sequence);
    if (sentAt === undefined || this.replies.length >= MAX_WAITING_REPLIES) return false;
    const incoming = tlvsOf(tlvs, 'incoming')[0]?.bfrIds;
    this.replies.push({
      sequence,
      from: tlvsOf(tlvs, 'responder-bfr')[0]?.address ?? source,
      returnCode,
      rttMs: Math.round((this.host.clock.now() - sentAt) * 1000) / 1000,
      bfrId: isFromBfer(returnCode) ? tlvsOf(tlvs, 'responder-bfer')[0]?.bfrId : undefined,
      incoming: incoming?.length ? incoming : undefined,
      wasPopped: incoming?.length === 0,
      mappings: tlvsOf(tlvs, 'downstream-mapping'),
    });
    this.wake?.();
    return true;
  }

  /** The replies received so far. If there are none, waits for one until the deadline or an abort. */
  async receive(deadline: number): Promise<Reply[]> {
    if (this.replies.length === 0 && !this.signal.aborted) await this.sleep(deadline);
    const { replies } = this;
    this.replies = [];
    return replies;
  }

  private sleep(deadline: number): Promise<void> {
    const { clock } = this.host;
    return new Promise((resolve) => {
      const timer = clock.after(Math.ceil(deadline - clock.now()), resolve);
      this.wake = () => {
        timer.cancel();
        resolve();
      };
    });
  }

  private lengthWith(tlvs: readonly Tlv[]): number {
    const { transport } = this.host;
    const length = tlvs.reduce((sum, tlv) => sum + encodeTlv(tlv).length, headerLength(transport.form));
    return transport.payloadLength(length);
  }

  private tlvsOf({ bits, targets, mappings = [] }: Request): Tlv[] {
    const { transport, prefix } = this.host;
    const tlvs: Tlv[] = [{ type: 'original', ...bits }];
    if (targets) tlvs.push({ type: 'target', ...bits, bfrIds: targets });
    if (transport.form !== 'ping-28') tlvs.push({ type: 'reply-to', address: prefix });

    // A router is given all of its mappings or none, or it would see a mismatch.
    const byRouter = new Map<Address, Tlv[]>();
    for (const mapping of mappings) {
      const tlv: Tlv = { ...mapping, type: 'downstream-mapping', flags: MAPPING_FLAG.wantsIncoming };
      byRouter.set(mapping.address, [...(byRouter.get(mapping.address) ?? []), tlv]);
    }
    for (const group of byRouter.values()) {
      const length = transport.packetLength(this.lengthWith([...tlvs, ...group]), bits.bsl, false);
      if (length + (transport.tunnelLength ?? 0) > SAFE_PACKET_LENGTH) break;
      tlvs.push(...group);
    }
    return tlvs;
  }
}
