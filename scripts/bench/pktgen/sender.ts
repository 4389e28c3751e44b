// The tester: the kernel's pktgen sends multicast on one NIC, and the other counts the router's copies.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { waitFor } from '../../../src/lab/tasks.js';
import { ip, runTool } from '../../../src/lab/tools.js';
import { multicastMac } from '../../../src/net/address.js';
import { OperatorError } from '../../../src/util/errors.js';
import { CORE_MTU, groupFor, SOURCE, takeNics } from './nics.js';
import type { Trial } from './search.js';

const PKTGEN = '/proc/net/pktgen';
const FCS_BYTES = 4;
/** For frames still on their way (RFC 2544 §23), and for a NIC to report its counts. */
const RESIDUAL_MS = 2000;
const ROUTER_PATIENCE_MS = 300_000;

export interface Load {
  readonly frameBytes: number;
  readonly fanOut: number;
  readonly seconds: number;
}

interface LinkJson {
  readonly flags: string[];
  readonly stats64: { readonly rx: { readonly packets: number; readonly missed_errors: number } };
}

async function linkOf(name: string): Promise<LinkJson> {
  const [link] = JSON.parse(await runTool('ip', ['-j', '-s', '-s', 'link', 'show', 'dev', name])) as [
    LinkJson,
  ];
  return link;
}

function tell(file: string, ...commands: string[]): void {
  for (const command of commands) {
    writeFileSync(`${PKTGEN}/${file}`, `${command}\n`);
    const result = /^Result: (.*)/m.exec(readFileSync(`${PKTGEN}/${file}`, 'utf8'))?.[1] ?? '';
    if (!result.startsWith('OK')) throw new OperatorError(`pktgen refused "${command}": ${result}`);
  }
}

export class Tester {
  private constructor(
    private readonly send: string,
    private readonly receive: string,
    /** As pktgen names them: one for each thread. */
    private readonly devices: readonly string[],
  ) {}

  static async start(send: string, receive: string, threads: number): Promise<Tester> {
    if (!existsSync(PKTGEN)) throw new OperatorError('the kernel has no pktgen; run: modprobe pktgen');
    await takeNics([send, receive]);
    await ip([`link set dev ${send} up`, `link set dev ${receive} mtu ${CORE_MTU} up`]);
    await ip([`link set dev ${receive} promisc on`]);
    const devices = Array.from({ length: threads }, (_, thread) => `${send}@${thread}`);
    devices.forEach((device, thread) => {
      tell(`kpktgend_${thread}`, `add_device ${device}`);
      tell(
        device,
        `queue_map_min ${thread}`,
        `queue_map_max ${thread}`,
        `src_min ${SOURCE}`,
        `src_max ${SOURCE}`,
      );
      // Many ports, for the router's NIC to spread over its queues.
      tell(device, 'udp_src_min 1024', 'udp_src_max 2047');
    });
    return new Tester(send, receive, devices);
  }

  /**
   * Waits until the router is up and has installed the replication set. Until then it uses the fallback
   * devmap, and also sends empty frames.
   */
  async warmUp(fanOut: number): Promise<void> {
    const { send, receive, devices } = this;
    const isExact = async (): Promise<boolean> => {
      if (!(await linkOf(send)).flags.includes('LOWER_UP')) return false;
      const { received, expected } = await this.trial(
        { frameBytes: 64, fanOut, seconds: 1 },
        50 * devices.length,
      );
      return received === expected;
    };
    if (await waitFor(isExact, ROUTER_PATIENCE_MS)) return;
    throw new OperatorError(
      `${receive} does not get exactly the copies of what ${send} sends; check the router and the cables`,
    );
  }

  async trial({ frameBytes, fanOut, seconds }: Load, askedPerSecond: number): Promise<Trial> {
    const group = groupFor(fanOut);
    const rate = askedPerSecond / this.devices.length;
    // A count of 0 would never end.
    const count = Math.max(1, Math.round(rate * seconds));
    for (const device of this.devices) {
      tell(device, `dst_min ${group}`, `dst_max ${group}`, `dst_mac ${multicastMac(group)}`);
      tell(device, `pkt_size ${frameBytes - FCS_BYTES}`, `count ${count}`, `delay ${Math.ceil(1e9 / rate)}`);
    }
    const before = await this.arrived();
    // Returns when all is sent, or at Ctrl-C.
    writeFileSync(`${PKTGEN}/pgctrl`, 'start\n');
    await sleep(RESIDUAL_MS);
    const results = this.devices.map((device) => {
      const text = readFileSync(`${PKTGEN}/${device}`, 'utf8');
      const [, microseconds, sent] = /^Result: OK: (\d+)\(.*?\) usec, (\d+) /m.exec(text) ?? [];
      if (!Number(sent)) throw new OperatorError(`pktgen sent nothing on ${device}; check its link`);
      return { seconds: Number(microseconds) / 1e6, sent: Number(sent) };
    });
    const sent = results.reduce((sum, each) => sum + each.sent, 0);
    // The first frame waits for no delay, which would flatter a short trial.
    const took = Math.max(sent / askedPerSecond, ...results.map((each) => each.seconds));
    const received = (await this.arrived()) - before;
    return { askedPerSecond, packetsPerSecond: sent / took, expected: sent * fanOut, received };
  }

  /** A frame that this machine had no room for has still been forwarded. */
  private async arrived(): Promise<number> {
    const { rx } = (await linkOf(this.receive)).stats64;
    return rx.packets + rx.missed_errors;
  }
}
