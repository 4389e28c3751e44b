// Numbered datagrams that keep flowing while a test breaks and mends a lab.
import { setTimeout as pause } from 'node:timers/promises';
import { expect } from 'vitest';

const SPACING_MS = 10;

export class Streams {
  /** `{ instance, sender, receiver }`; a sender may have several. */
  all = [];
  /** The number that every sender sends next. */
  next = 0;
  private sending;
  private isSending = false;

  async add(lab, instance, from, hosts, group, { anySource = false } = {}) {
    const sender = await lab.sender(from, group);
    for (const host of hosts) {
      const receiver = await lab.receiver(host, group, anySource ? {} : { source: sender.source });
      this.all.push({ instance, sender, receiver });
    }
  }

  start() {
    const senders = new Set(this.all.map(({ sender }) => sender));
    this.isSending = true;
    this.sending = (async () => {
      for (; this.isSending; await pause(SPACING_MS)) {
        this.next++;
        for (const sender of senders) await sender.send();
      }
    })();
  }

  async stop() {
    this.isSending = false;
    await this.sending;
  }

  /** Waits until each receiver has a datagram that is yet to be sent, `ahead` from now. Resolves with its number. */
  async arrive(ahead = 0) {
    const first = this.next + ahead;
    const waiting = () =>
      this.all.filter(({ receiver }) => !(receiver.numbers().at(-1) >= first)).map(nameOf);
    await expect.poll(waiting).toEqual([]);
    return this.next;
  }

  /** Requires that from number `first` on nothing came twice, and that only `gapsAt(host)` runs are missing. */
  async expectSince(first, gapsAt = () => 0) {
    await this.arrive(2);
    const faults = this.all.flatMap((stream) => {
      const numbers = stream.receiver.numbers().filter((number) => number >= first);
      const steps = numbers.map((number, index) => number - (numbers[index - 1] ?? first - 1));
      const [duplicates, gaps] = [steps.filter((step) => step === 0), steps.filter((step) => step > 1)];
      const isSound = duplicates.length === 0 && gaps.length <= gapsAt(stream.receiver.node);
      return isSound
        ? []
        : `${nameOf(stream)}: ${duplicates.length} twice, gaps of ${gaps.map((n) => n - 1)}`;
    });
    expect(faults).toEqual([]);
  }
}

function nameOf({ receiver }) {
  return `${receiver.group} at ${receiver.node}`;
}

/** Runs `action` while the routers' daemons are stopped by SIGSTOP, so that only XDP works there. */
export async function whileFrozen(lab, routers, action) {
  const pids = routers.map((router) => lab.pid(router));
  for (const pid of pids) process.kill(pid, 'SIGSTOP');
  try {
    await action();
  } finally {
    for (const pid of pids) process.kill(pid, 'SIGCONT');
  }
}
