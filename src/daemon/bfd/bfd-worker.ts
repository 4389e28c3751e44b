// The thread that thread.ts starts. It has its own heap and event loop, and never waits for the main one.
import { setPriority } from 'node:os';
import { parentPort, workerData } from 'node:worker_threads';
import { receiveUdp } from '../../linux/link-udp.js';
import { watchReadable } from '../../linux/watcher.js';
import { systemClock } from '../../util/clock.js';
import { messageOf } from '../../util/errors.js';
import { Bfd, BFD_COUNTERS } from '../../underlay/bfd/bfd.js';
import { type Listener, openChannel } from './sockets.js';
import type { Command, Report, Setup } from './thread.js';

const HIGHEST_PRIORITY = -20;
/** Bounds the work per turn, so that a flood leaves time for sending. */
const DATAGRAMS_PER_TURN = 64;
/** Read before a session is declared down. It is more than a socket's buffer holds, so no queued packet is missed. */
const DATAGRAMS_BEFORE_TIMEOUT = 4096;

const { listeners, counts, restored } = workerData as Setup;
const report = (message: Report): void => parentPort?.postMessage(message);

const bfd = new Bfd(
  {
    clock: systemClock,
    random: Math.random,
    count: (name) => void Atomics.add(counts, BFD_COUNTERS.indexOf(name), 1n),
    open: openChannel,
    catchUp: () => listeners.forEach((listener) => read(listener, DATAGRAMS_BEFORE_TIMEOUT)),
    changed: (change) => report({ kind: 'change', change }),
  },
  restored,
);

function read({ fd, family }: Listener, limit: number): void {
  for (let count = 0; count < limit; count++) {
    const datagram = receiveUdp(fd, family);
    if (!datagram) return;
    bfd.receive(datagram);
  }
}

const watchers = listeners.map((each) => watchReadable(each.fd, () => read(each, DATAGRAMS_PER_TURN)));

parentPort?.on('message', (command: Command) => {
  if (command.kind === 'configure') return bfd.configure(command.targets);
  if (command.kind === 'ask') return report({ kind: 'statuses', statuses: bfd.statuses() });
  if (command.kind === 'leave') report({ kind: 'left', sessions: bfd.leave() });
  else bfd.stop();
  for (const watcher of watchers) watcher.close();
  parentPort?.close();
});
// An exception in one event must not end the thread, and with it every session.
process.on('uncaughtException', (error) => report({ kind: 'fault', fault: error.stack ?? error.message }));

try {
  // On Linux this concerns the calling thread alone.
  setPriority(HIGHEST_PRIORITY);
  report({ kind: 'ready' });
} catch (error) {
  report({ kind: 'ready', priorityError: messageOf(error) });
}
