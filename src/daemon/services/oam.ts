// Ping and trace: answers the requests that the data plane hands over, and runs the operator's own.
import { randomInt } from 'node:crypto';
import type { Socket } from 'node:dgram';
import type { z } from 'zod';
import { setOf } from '../../bier/bitstring.js';
import { isRfc8296 } from '../../bier/header.js';
import { isRfc8296Frame } from '../../bier/rfc8296-frames.js';
import type { Birt } from '../../bier/routes.js';
import type { Config, SubDomainConfig } from '../../config/types.js';
import type { Notice } from '../../dataplane/types.js';
import { vrfOfAddress } from '../../linux/interface-monitor.js';
import { hasSpecificRoute, lookUpPath, lookUpPaths } from '../../linux/next-hops.js';
import type { Path } from '../../linux/routes.js';
import { openUdp } from '../../linux/udp.js';
import { type Address, familyOf, isLinkLocal, isMulticast, prefixContains } from '../../net/address.js';
import { MalformedError } from '../../net/bytes.js';
import { hasCode, messageOf, OperatorError } from '../../util/errors.js';
import { RateLimit } from '../../util/rate-limit.js';
import { RETURN_CODE } from '../../oam/code-points.js';
import { Directory } from '../../oam/directory.js';
import { decodeEcho } from '../../oam/echo.js';
import { ipv6Arrival, ipv6Transport } from '../../oam/ipv6-transport.js';
import { rfc8296Arrival, rfc8296Transport } from '../../oam/rfc8296-transport.js';
import type { Prober, ProbeSender } from '../../rib/effective-config.js';
import { tunnelOverhead } from '../../bier/tunnel.js';
import { PROBE_ENTROPIES, sendMtuProbes } from '../../oam/mtu-probes.js';
import { Ping, type PingEvent } from '../../oam/ping.js';
import { respond } from '../../oam/responder.js';
import type { LocalRouter } from '../../oam/router.js';
import type { Run } from '../../oam/run.js';
import { Session } from '../../oam/session.js';
import { traceTree } from '../../oam/trace.js';
import type { Arrival, Transport } from '../../oam/transport.js';
import { streamOf } from '../../control/stream.js';
import type { Uses } from '../context/context.js';
import type { Service, ServiceType } from '../context/service.js';
import { chooseBift, pingArguments, traceArguments } from './oam-arguments.js';

export type { PingEvent, PingReply, PingResult, PingTarget } from '../../oam/ping.js';
export type { RouterName } from '../../oam/directory.js';
export type { Probes } from '../../oam/run.js';
export type { Ending, Hop, TraceResult } from '../../oam/trace-tree.js';

const MAX_RUNS = 16;
const REQUESTS_PER_SECOND = 1000;
/** However costly the requests, answering them takes at most this share of the daemon's time. */
const TIME_SHARE = 0.25;
const TIME_BURST_MS = 2000;
const MAX_QUEUED_REPLIES = 1024;
/** Every BFER may answer at once. */
const RECEIVE_BUFFER_BYTES = 16 << 20;
const SITE_PREFIX_LENGTH = 48;
/** For `isAnswered`. The route back to a router that has just started may take a moment to appear. */
const INQUIRY = { count: 8, intervalMs: 200, timeoutMs: 600 };

const unixMs = (): number => Date.now();

export class OamService implements Service, Prober {
  readonly provides: Service['provides'] = { prober: this };
  private socket: Socket | undefined;
  private readonly sessions = new Map<number, Session>();
  private readonly limit: RateLimit;
  private busyUntil = 0;
  private readonly counts = {
    'echo-answered': 0,
    'echo-malformed': 0,
    'echo-outside-domain': 0,
    'echo-rate-limit': 0,
    'echo-reply-failed': 0,
    'echo-reply-unmatched': 0,
  };

  constructor(
    private config: Config,
    private readonly context: Uses<'log' | 'clock' | 'netlink' | 'interfaces' | 'rib' | 'daemonPort'>,
  ) {
    this.limit = new RateLimit(context.clock, REQUESTS_PER_SECOND);
    context.daemonPort.onNotice(
      (notice) => notice.kind === 'echo' && this.config.oam.respond && this.admit(notice),
    );
  }

  async reconfigure(config: Config): Promise<void> {
    const [{ prefix }, { port }] = [config.bier, config.oam];
    if (!this.socket || prefix !== this.config.bier.prefix || port !== this.config.oam.port) {
      const socket = await openUdp(
        prefix,
        port,
        RECEIVE_BUFFER_BYTES,
        vrfOfAddress(this.context.interfaces.all(), prefix),
      ).catch((error: unknown) => {
        if (!hasCode(error, 'EADDRINUSE', 'EACCES')) throw error;
        throw new OperatorError(`${messageOf(error)}; free the port, or set oam.port on every router`);
      });
      socket.on('message', (message, { address }) =>
        this.unlessMalformed(() => this.takeReply(message, address)),
      );
      socket.on('error', (error) =>
        this.context.log.warn({ error: error.message }, 'cannot receive an echo reply'),
      );
      this.stop();
      this.socket = socket;
    }
    this.config = config;
  }

  stop(): void {
    this.socket?.close();
    this.socket = undefined;
  }

  counters(): Record<string, number> {
    return this.counts;
  }

  async *run<Item>(
    args: z.output<typeof traceArguments>,
    signal: AbortSignal,
    procedure: (run: Run) => AsyncIterable<Item>,
  ): AsyncGenerator<Item> {
    if (this.sessions.size >= MAX_RUNS)
      throw new OperatorError(`${MAX_RUNS} pings and traces are running; end one first`);
    const { context } = this;
    const { bier } = this.config;
    const bift = chooseBift(bier, args);
    const directory = new Directory(context.rib.topology(bift.subDomain.id), bift.subDomain.id);
    const transport = this.transportOf(bift.subDomain, bift.subDomain.bfrId);
    let handle: number;
    do handle = randomInt(2 ** 32);
    while (this.sessions.has(handle));
    const session = new Session(
      { clock: context.clock, transport, prefix: bier.prefix, unixMs },
      handle,
      signal,
    );
    this.sessions.set(handle, session);
    try {
      yield* procedure({ ...args, ...bift, session, directory, router: this.router() });
    } finally {
      this.sessions.delete(handle);
    }
  }

  async isAnswered(subDomain: number, bfrId: number): Promise<boolean> {
    const args = pingArguments.parse({ ...INQUIRY, subDomain, targets: String(bfrId) });
    const ping = (run: Run): AsyncIterable<PingEvent> => new Ping(run, args.count, args.intervalMs).events();
    try {
      for await (const event of this.run(args, new AbortController().signal, ping))
        if (event.type === 'reply' && event.bfrId === bfrId) return true;
    } catch (error) {
      this.context.log.warn({ subDomain, bfrId, error: messageOf(error) }, 'cannot ping a BFR-id');
    }
    return false;
  }

  /** From the instance's outer source to every BFER, so that they go where its data can. */
  probeMtu({ subDomain, bsl, sourceAddress }: ProbeSender, size: number): void {
    const table = this.context.rib.birt({ subDomain, bsl });
    if (table) this.sendProbes(table, size, PROBE_ENTROPIES.domain, sourceAddress);
  }

  probeTunnels(table: Birt, size: number): void {
    this.sendProbes(table, size, PROBE_ENTROPIES.newTunnels);
  }

  private sendProbes(table: Birt, size: number, entropies: number, sourceAddress?: Address): void {
    const { context, config } = this;
    const id = table.subDomain;
    const subDomain = config.bier.subDomains.find((each) => each.id === id);
    if (!subDomain || (isRfc8296(subDomain.encapsulation) && !subDomain.tunnel)) return;
    const prefix = sourceAddress ?? config.bier.prefix;
    // A probe wants no reply, so a transit router can send one too.
    const transport = subDomain.tunnel
      ? this.transportOf(subDomain, subDomain.bfrId ?? 0)
      : ipv6Transport({ ...config.bier, prefix }, subDomain, config.oam.port, (frame) =>
          context.daemonPort.send(frame),
        );
    const length = size - (subDomain.tunnel ? tunnelOverhead(prefix) : 0);
    void sendMtuProbes({ clock: context.clock, transport, prefix, unixMs }, table, length, entropies).catch(
      (error: unknown) =>
        context.log.warn({ subDomain: id, error: messageOf(error) }, 'cannot probe the MTU'),
    );
  }

  private transportOf(subDomain: SubDomainConfig, bfirId: number | undefined): Transport {
    const { id, encapsulation } = subDomain;
    const send = (frame: Buffer): void => this.context.daemonPort.send(frame);
    if (!isRfc8296(encapsulation))
      return ipv6Transport(this.config.bier, subDomain, this.config.oam.port, send);
    if (bfirId !== undefined) return rfc8296Transport(subDomain, encapsulation, bfirId, send);
    const remedy =
      subDomain.withheldBfrId === undefined
        ? `add bfr-id to sub-domain ${id}`
        : `bierctl status says why BFR-id ${subDomain.withheldBfrId} is not in effect`;
    throw new OperatorError(`over ${encapsulation}, replies need a BFR-id to go to; ${remedy}`);
  }

  private prefixOf({ id, bfrId: own }: SubDomainConfig, bfrId: number | undefined): Address | undefined {
    if (bfrId === own) return this.config.bier.prefix;
    const tables = this.context.rib.bierRoutes().tables.filter(({ subDomain }) => subDomain === id);
    const prefixes = tables.map(({ routes }) => routes.find((route) => route.bfrId === bfrId)?.prefix);
    return prefixes.find((prefix) => prefix && familyOf(prefix) === familyOf(this.config.bier.prefix));
  }

  private arrivalOf(frame: Buffer): Arrival {
    const { bier, oam } = this.config;
    if (!isRfc8296Frame(frame)) return ipv6Arrival(frame, bier, oam.port);
    const arrival = rfc8296Arrival(frame, bier);
    return { ...arrival, source: this.prefixOf(arrival.subDomain, arrival.bfirId) };
  }

  /** Reply mode 3 (draft-ietf-bier-ping-28 §4.5). */
  private replyOverBier({ subDomain, header, bfirId }: Arrival, message: Buffer): void {
    const maxSi = subDomain.lengths.find(({ bsl }) => bsl === header?.bits.bsl)?.maxSi ?? 0;
    if (!header || !bfirId || setOf(bfirId, header.bits.bsl) > maxSi)
      return void this.counts['echo-reply-failed']++;
    const envelope = { bits: { ...header.bits, bfrIds: [bfirId] }, ttl: 255, entropy: 0, size: 0 };
    this.transportOf(subDomain, 0).send(envelope, message);
    this.counts['echo-answered']++;
  }

  private router(): LocalRouter {
    return { prefix: this.config.bier.prefix, bift: this.context.rib.bift };
  }

  private takeReply(message: Buffer, source: Address): void {
    const reply = decodeEcho(message);
    const isTaken = reply.type === 'reply' && this.sessions.get(reply.handle)?.take(reply, source);
    if (!isTaken) this.counts['echo-reply-unmatched']++;
  }

  private admit(notice: Notice): void {
    const { clock } = this.context;
    const started = clock.now();
    if (this.busyUntil > started + TIME_BURST_MS || !this.limit.take()) {
      this.counts['echo-rate-limit']++;
      return;
    }
    this.unlessMalformed(() => this.answer(notice));
    this.busyUntil = Math.max(this.busyUntil, started) + (clock.now() - started) / TIME_SHARE;
  }

  private answer({ frame, port }: Notice): void {
    const { bier, oam } = this.config;
    const arrival = this.arrivalOf(frame);
    // A reply over BIER names its sender in a TLV alone.
    if (arrival.bfirId === 0) return this.takeReply(arrival.message, '::');
    if (!this.mayAnswer(arrival.source)) return;
    const addresses = this.context.interfaces.get(port.name)?.addresses.map(({ address }) => address);
    const own = addresses?.filter((address) => familyOf(address) === familyOf(bier.prefix)) ?? [];
    const interfaceAddress = own.find((address) => !isLinkLocal(address)) ?? own[0] ?? bier.prefix;
    const answer = respond(arrival, { router: this.router(), interfaceAddress, unixMs: unixMs() });
    if (!answer || (answer.to && answer.to !== arrival.source && !this.mayAnswer(answer.to))) return;
    if (answer.returnCode === RETURN_CODE.malformed) this.counts['echo-malformed']++;
    if (!answer.to) return this.replyOverBier(arrival, answer.message);
    if (!this.socket || this.socket.getSendQueueCount() >= MAX_QUEUED_REPLIES) {
      this.counts['echo-reply-failed']++;
      return;
    }
    this.socket.send(answer.message, oam.port, answer.to, (error) => {
      this.counts[error ? 'echo-reply-failed' : 'echo-answered']++;
    });
  }

  /** A BFIR without a known address is answered over BIER, which cannot leave the domain. */
  private mayAnswer(address: Address | undefined): boolean {
    const isInside = address ? this.isInsideDomain(address) : !this.config.oam.allowedSources;
    if (!isInside) this.counts['echo-outside-domain']++;
    return isInside;
  }

  private isInsideDomain(address: Address): boolean {
    const {
      context,
      config: { bier, oam },
    } = this;
    if (address === bier.prefix) return true;
    if (
      familyOf(address) !== familyOf(bier.prefix) ||
      address === '::' ||
      isMulticast(address) ||
      isLinkLocal(address)
    )
      return false;
    const allowed = oam.allowedSources ?? bier.allowedSources;
    if (allowed) return allowed.some((prefix) => prefixContains(prefix, address));
    if (context.rib.bierRoutes().bfrPrefixes.includes(address)) return true;
    // With static neighbours, or from another area, only the kernel's routes tell.
    const core = new Set(
      context.interfaces
        .all()
        .flatMap(({ name, ifindex }) => (bier.interfaces.includes(name) ? ifindex : [])),
    );
    const isCore = (path?: Path): boolean => core.has(path?.ifindex ?? 0);
    if (prefixContains({ address: bier.prefix, length: SITE_PREFIX_LENGTH }, address))
      return lookUpPaths(context.netlink, address).some(isCore);
    return isCore(lookUpPath(context.netlink, address)) && hasSpecificRoute(context.netlink, address);
  }

  private unlessMalformed(action: () => void): void {
    try {
      action();
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
      this.counts['echo-malformed']++;
    }
  }
}

export const oamService: ServiceType<OamService> = {
  name: 'oam',
  isConfigured: ({ bier }) => bier.subDomains.length > 0,
  usesDaemonPort: () => true,
  async start(config, context) {
    const service = new OamService(config, context);
    await service.reconfigure(config);
    return service;
  },
  streams: {
    ping: streamOf(pingArguments, (service: OamService, args, signal) =>
      service.run(args, signal, (run) => new Ping(run, args.count, args.intervalMs).events()),
    ),
    trace: streamOf(traceArguments, (service: OamService, args, signal) =>
      service.run(args, signal, async function* (run) {
        yield await traceTree(run);
      }),
    ),
  },
};
