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

/** Returns whether there was any event. */
function drain(fd: number): boolean {
  for (let reads = 0; reads < MAX_READS; reads++) {
    try {
      if (!receiveDatagram(fd, MSG_DONTWAIT)) return reads > 0;
    } catch (error) {
      if (!hasCode(error, 'ENOBUFS')) throw error;
    }
  }
  return true;
}

/** Runs an action that can ask whether there has been an event since it began. Returns the last answer. */
export async function changesDuring(
  groups: readonly EventGroup[],
  action: (hasChanged: () => boolean) => Promise<void>,
): Promise<boolean> {
  const fd = openEventSocket(groups, BUFFER_BYTES);
  let isChanged = false;
  const hasChanged = (): boolean => (isChanged ||= drain(fd));
  try {
    await action(hasChanged);
    return hasChanged();
  } finally {
    libc.close(fd);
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
