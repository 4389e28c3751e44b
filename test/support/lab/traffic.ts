// Numbered UDP datagrams between the hosts of a lab. Get senders and receivers from a Lab.
import { randomInt } from 'node:crypto';
import { expect } from 'vitest';
import { flowId } from '../../../src/bier/flows.js';
import { interfaceAddressOf, MulticastSocket } from '../../../src/lab/sockets.js';
import { AF_INET, AF_INET6, setOption } from '../../../src/linux/socket.js';
import { addressBytes, familyOf } from '../../../src/net/address.js';

const DEFAULT_PORT = 5001;
const BURST = 32;
const MCAST_BLOCK_SOURCE = 43;

// A datagram is the sender's id, a kind and a number, then filler.
const HEADER_BYTES = 9;
const NUMBERED = 1;
const PROBE = 2;

export class Sender {
  /** Tells it from a sender in another VPN with the same address. */
  id = randomInt(2 ** 32);
  private sent = 0;
  private probes = 0;

  private constructor(
    private udp,
    public group,
    public source,
    private port,
  ) {}

  static async open(endpoint, group, { source, port = DEFAULT_PORT, ttl = 64 }) {
    source ??= await interfaceAddressOf(endpoint, familyOf(group));
    const udp = await MulticastSocket.open(endpoint, source, 0);
    udp.socket.setMulticastTTL(ttl);
    return new Sender(udp, group, source, port);
  }

  /** Sends the next `count` numbers, from 0, in datagrams of `size` bytes, and resolves with them. */
  async send(count = 1, size = 64) {
    const numbers = Array.from({ length: count }, () => this.sent++);
    for (const number of numbers) {
      await this.transmit(NUMBERED, number, size);
      // Lets the receivers of this process read.
      if (number % BURST === BURST - 1) await new Promise(setImmediate);
    }
    return numbers;
  }

  /** Sends probes, which are not numbered datagrams, until each receiver has had a fresh one. */
  async reach(...receivers) {
    const first = this.probes;
    const unreached = async () => {
      await this.transmit(PROBE, this.probes++, HEADER_BYTES);
      return receivers.filter((each) => !(each.lastProbe.get(this.id) >= first)).map((each) => each.node);
    };
    await expect.poll(unreached, { message: `receivers that ${this.group} does not reach` }).toEqual([]);
  }

  /** How many frames of a capture carry its numbered datagrams, with BIER or without. */
  countIn({ frames }) {
    const mark = Buffer.of(0, 0, 0, 0, NUMBERED);
    mark.writeUInt32BE(this.id);
    return frames.filter(({ bytes }) => bytes.includes(mark)).length;
  }

  sendRaw(payload) {
    return this.udp.send(payload, this.group, this.port);
  }

  close() {
    this.udp.close();
  }

  private transmit(kind, number, size) {
    const payload = Buffer.alloc(Math.max(size, HEADER_BYTES), number);
    payload.writeUInt32BE(this.id, 0);
    payload.writeUInt8(kind, 4);
    payload.writeUInt32BE(number, 5);
    return this.sendRaw(payload);
  }
}

export class Receiver {
  /** `{ source, payload }` of all but probes, in the order of arrival. */
  datagrams = [];
  /** By sender id. */
  lastProbe = new Map();

  private constructor(
    private udp,
    public node,
    public group,
  ) {
    udp.socket.on('message', (payload, { address }) => {
      const isProbe = payload.length === HEADER_BYTES && payload[4] === PROBE;
      if (isProbe) this.lastProbe.set(payload.readUInt32BE(0), payload.readUInt32BE(5));
      else this.datagrams.push({ source: address, payload });
    });
  }

  static async open(endpoint, group, { source, port = DEFAULT_PORT, join = true }) {
    const receiver = new Receiver(await MulticastSocket.open(endpoint, group, port), endpoint.node, group);
    if (join) receiver.join(source);
    return receiver;
  }

  join(source?) {
    this.udp.join(this.group, source);
  }

  leave(source?) {
    this.udp.leave(this.group, source);
  }

  /** Excludes one source from an any-source join, for which Node has no call. */
  block(source) {
    const isIpv4 = familyOf(source) === 4;
    const request = Buffer.alloc(8 + 2 * 128); // struct group_source_req
    [this.group, source].forEach((address, index) => {
      request.writeUInt16LE(isIpv4 ? AF_INET : AF_INET6, 8 + 128 * index);
      addressBytes(address).copy(request, 8 + 128 * index + (isIpv4 ? 4 : 8));
    });
    setOption(this.udp.socket._handle.fd, isIpv4 ? 0 : 41, MCAST_BLOCK_SOURCE, request);
  }

  /** The numbers that came, from one sender or from all; ascending, with any duplicates. */
  numbers(sender?) {
    return this.datagrams
      .filter(({ payload }) => payload.length >= HEADER_BYTES && payload[4] === NUMBERED)
      .filter(({ payload }) => !sender || payload.readUInt32BE(0) === sender.id)
      .map(({ payload }) => payload.readUInt32BE(5))
      .sort((a, b) => a - b);
  }

  close() {
    this.udp.close();
  }
}

/**
 * Waits until the flow reaches `receivers`, then requires that each gets `count` datagrams exactly once, and
 * that the `others` get none of them.
 */
export async function expectDelivery(sender, receivers, { others = [], count = 20, size = 64 } = {}) {
  await sender.reach(...receivers);
  const sent = await sender.send(count, size);
  const got = (receiver) => [receiver.node, receiver.numbers(sender).filter((number) => number >= sent[0])];
  const expected = receivers.map(({ node }) => [node, sent]);
  await expect.poll(() => receivers.map(got)).toEqual(expected);
  // Copies that should not exist have had their chance once a later probe is through.
  await sender.reach(...receivers);
  expect([...receivers, ...others].map(got)).toEqual([...expected, ...others.map(({ node }) => [node, []])]);
}

/** Requires that a flow which reaches `receivers` shows in none of the captures. */
export async function expectNotCarried(sender, captures, receivers) {
  await expectDelivery(sender, receivers);
  expect(captures.map((capture) => sender.countIn(capture))).toEqual(captures.map(() => 0));
}

/** Waits until a router sends a flow to exactly these BFR-ids. One that it does not have goes to none. */
export async function expectWanted(lab, router, { instance = 'public', ...name }, bfrIds) {
  const wanted = async () =>
    (await lab.show(router, 'flows')).find((flow) => flowId(flow) === flowId({ instance, ...name }))
      ?.bfrIds ?? [];
  await expect.poll(wanted, { message: `BFR-ids of ${flowId({ instance, ...name })}` }).toEqual(bfrIds);
}
