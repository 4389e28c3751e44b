// For listeners that only need to know that something has changed. A full BGP table is a million events. The
// socket has room for a few, so the kernel drops the rest, and the cost does not grow with their number.
import { hasCode } from '../util/errors.js';
import { libc } from './libc.js';
import { type EventGroup, openEventSocket } from './netlink.js';
import { MSG_DONTWAIT, receiveDatagram } from './socket.js';
import { type Watcher, watchReadable } from './watcher.js';

/** The kernel raises this to its minimum, which holds fewer than MAX_READS events. */
const BUFFER_BYTES = 1;
const MAX_READS = 16;
const PAUSE_MS = 5;

function drain(fd: number): void {
  for (let reads = 0; reads < MAX_READS; reads++) {
    try {
      if (!receiveDatagram(fd, MSG_DONTWAIT)) return;
    } catch (error) {
      if (!hasCode(error, 'ENOBUFS')) throw error;
    }
  }
}

/** Calls back at once after an event, and then at most every PAUSE_MS. A call always follows the last event. */
export function watchChanges(groups: readonly EventGroup[], changed: () => void): Watcher {
  const fd = openEventSocket(groups, BUFFER_BYTES);
  let pause: NodeJS.Timeout | undefined;
  let watcher = watchReadable(fd, onReadable);
  function onReadable(): void {
    watcher.close();
    pause = setTimeout(() => (watcher = watchReadable(fd, onReadable)), PAUSE_MS);
    drain(fd);
    changed();
  }
  return {
    close() {
      clearTimeout(pause);
      watcher.close();
      libc.close(fd);
    },
  };
}
