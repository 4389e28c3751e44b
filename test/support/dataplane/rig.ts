// One router on veths, in a network namespace that goes with the test file's process.
import { execFileSync } from 'node:child_process';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { abi } from '../../../src/dataplane/abi.js';
import { Dataplane } from '../../../src/dataplane/dataplane.js';
import { GracePeriod } from '../../../src/dataplane/grace.js';
import { setOffload } from '../../../src/linux/ethtool.js';
import { createVeth, findInterface, setFlag } from '../../../src/linux/interfaces.js';
import { enterNewNamespace } from '../../../src/linux/namespace.js';
import { Netlink } from '../../../src/linux/netlink.js';
import { writeSysctl } from '../../../src/linux/sysctl.js';
import { ethernet, hex } from './frames.js';
import { Tap, TapAfterTc } from './tap.js';

const MARKER_TYPE = 0x88b5;
const MARKER = ethernet('ff:ff:ff:ff:ff:ff', '02:00:00:00:00:98', Buffer.alloc(46), MARKER_TYPE);
const isMarker = (frame) => frame.equals(MARKER);
const PATIENCE_MS = 30_000;

export const PREFIX = '2001:db8::1';
export const ADDRESS = '2001:db8:b::1';

export function subDomain(fields = {}) {
  const lengths = [{ bsl: 256, maxSi: 3 }];
  return {
    id: 1,
    bfrId: 1,
    encapsulation: 'bierv6',
    address: ADDRESS,
    phpRequest: false,
    lengths,
    ...fields,
  };
}

export function instance(fields = {}) {
  return { name: 'public', subDomain: 1, bsl: 256, sourceAddress: PREFIX, maxPayload: 1412, ...fields };
}

export function router(fields) {
  const defaults = { prefix: PREFIX, ttl: 255, optionType: 0x7a, maxFlows: 1_000_000, replicationSets: 64 };
  return { ...defaults, subDomains: [subDomain()], instances: [instance()], ...fields };
}

/** Neighbour `number` has a fixed address, and a MAC on any port. */
export function neighbor(number, fields = {}) {
  return { address: `2001:db8:b::${number.toString(16)}`, php: false, ...fields };
}

export function neighborMac(number) {
  return `02:00:00:01:${number.toString(16).padStart(4, '0').replace(/../, '$&:')}`;
}

export async function until(isDone, what) {
  for (const deadline = performance.now() + PATIENCE_MS; !isDone(); await nextTurn()) {
    if (performance.now() > deadline) throw new Error(`gave up waiting for ${what}`);
  }
}

/** Byte for byte, so that one with anything of a packet left in it shows as a stray frame. */
function isFiller(frame) {
  const mac = frame.subarray(6, 12);
  return frame.equals(Buffer.concat([mac, mac, hex('9000 0000 0100')], 60));
}

function drain(socket) {
  const frames = [];
  for (let frame; (frame = socket.receive());) if (!isFiller(frame)) frames.push(frame);
  return frames;
}

/** It keeps its offloads, so it finishes copies but segments nothing. */
function addSegmenter(netlink) {
  const mtu = abi().constants.SEGMENTER_MTU;
  createVeth(netlink, { ifname: 'entry', mtu }, { ifname: 'exit', mtu });
  const [entry, exit] = ['entry', 'exit'].map((end) => findInterface(netlink, end).ifindex);
  for (const ifindex of [entry, exit]) setFlag(netlink, ifindex, 'up', true);
  return { name: 'exit', ifindex: exit, mtu: 1500, entry };
}

export class Rig {
  netlink;
  dataplane;
  notices = [];
  errors = [];
  /** By name, as the data plane is told of them. */
  ports = {};
  mode = process.env.DATAPLANE_MODE ?? 'xdp';
  private configured = [];
  private taken = 0;
  private links = new Map();
  private grace;
  private standIns = 0;
  segmenter;

  constructor() {
    enterNewNamespace();
    writeSysctl('net/ipv6/conf/default/disable_ipv6', '1');
    this.netlink = new Netlink();
    this.grace = new GracePeriod();
    this.segmenter = addSegmenter(this.netlink);
  }

  addPort(
    name,
    role,
    { instance = undefined, mtu = 1500, tags = [], ifindex = 0, afterTc = this.mode === 'tc' } = {},
  ) {
    const link = `link add ${name} mtu ${mtu} index ${ifindex} type veth peer ${name}-far mtu ${mtu}`;
    if (ifindex) execFileSync('ip', link.split(' '));
    else createVeth(this.netlink, { ifname: name, mtu }, { ifname: `${name}-far`, mtu });
    const [near, far] = [name, `${name}-far`].map((end) => findInterface(this.netlink, end));
    for (const end of [near, far]) setOffload(end.name, 'gro', true);
    for (const end of [near, far]) setFlag(this.netlink, end.ifindex, 'up', true);
    const open = ({ ifindex }) => new Tap(ifindex, tags);
    this.links.set(name, {
      kernel: afterTc ? new TapAfterTc(near.ifindex) : open(near),
      wire: open(far),
      farIndex: far.ifindex,
    });
    return (this.ports[name] = { name, role, ifindex: near.ifindex, mac: near.mac, mtu, instance });
  }

  deletePort(name) {
    const { kernel, wire } = this.links.get(name);
    for (const socket of [kernel, wire]) socket.close();
    this.links.delete(name);
    execFileSync('ip', ['link', 'delete', 'dev', name]);
  }

  /** The ifindex of a device that stands for a VLAN, which this kernel may lack. tc needs one to attach to. */
  addStandIn() {
    const name = `stand-in${this.standIns++}`;
    createVeth(this.netlink, { ifname: name }, { ifname: `${name}p` });
    return findInterface(this.netlink, name).ifindex;
  }

  /** Makes the port poll on a timer, so that frames reach the programs in batches, as they do from a NIC. */
  batchOn(name) {
    const script = 'mount -t sysfs sysfs /sys && cd "/sys/class/net/$0" && echo 1000000 > gro_flush_timeout';
    execFileSync('unshare', ['--mount', 'sh', '-c', `${script} && echo 200 > napi_defer_hard_irqs`, name]);
  }

  farIfindex(name) {
    return this.links.get(name).farIndex;
  }

  /** Replaces the data plane with a new one that has all the ports, unless the fields say otherwise. */
  async start(fields = {}) {
    await this.dataplane?.close();
    this.create();
    await this.configure(fields);
    return this.dataplane;
  }

  /** A data plane that has not been configured. */
  create(options = {}) {
    this.taken = 0;
    this.notices = [];
    const ignore = () => undefined;
    const log = { debug: ignore, info: ignore, warn: ignore, error: (fields) => this.errors.push(fields) };
    this.dataplane = new Dataplane({ log, onNotice: (notice) => this.notices.push(notice), ...options });
    return this.dataplane;
  }

  async configure(fields = {}) {
    const ports = (fields.ports ?? Object.values(this.ports)).map((port) => ({
      hook: fields.hook ?? this.mode,
      ...port,
    }));
    const wanted = router({ segmenter: this.segmenter, ...fields, ports });
    await this.dataplane.configure(wanted);
    this.configured = wanted.ports;
  }

  send(name, frame) {
    this.links.get(name).wire.send(frame);
  }

  /** Waits until all that was sent into a port has been dealt with. Returns what left, and what the kernel got. */
  async collect(name) {
    const passed = [];
    this.send(name, MARKER);
    await until(() => {
      passed.push(...drain(this.links.get(name).kernel));
      return passed.some(isMarker);
    }, 'the marker');
    await this.grace.pass();
    passed.push(...drain(this.links.get(name).kernel));

    const out = {};
    const due = this.configured.reduce(
      (sum, { name }) => sum + this.dataplane.portTraffic(name).sent.packets,
      0,
    );
    await until(() => {
      for (const [port, link] of this.links) {
        const frames = drain(link.wire);
        if (frames.length > 0) (out[port] ??= []).push(...frames);
        this.taken += frames.length;
      }
      return this.taken >= due;
    }, 'the copies');
    return { out, passed: passed.filter((frame) => !isMarker(frame)) };
  }

  /** Also returns the counters that moved, but for those that only tell how copies were made. */
  async exchange(name, ...frames) {
    await this.dataplane.settled();
    const before = this.dataplane.counters();
    for (const frame of frames) this.send(name, frame);
    const result = await this.collect(name);
    const moved = Object.entries(this.dataplane.counters())
      .map(([counter, count]) => [counter, count - before[counter]])
      .filter(
        ([counter, count]) =>
          count > 0 && !/handed-to-tc|cpu-spread|replication|surplus-copy|filler|notice/.test(counter),
      );
    return { ...result, counters: Object.fromEntries(moved) };
  }

  async close() {
    await this.dataplane?.close();
    this.grace.close();
    for (const { kernel, wire } of this.links.values()) [kernel, wire].forEach((socket) => socket.close());
  }
}

/** For comparing: each port's frames as sorted hexadecimal text. */
export function readable(out) {
  const texts = (frames) => frames.map((frame) => frame.toString('hex')).sort();
  return Object.fromEntries(Object.entries(out).map(([port, frames]) => [port, texts(frames)]));
}
