import koffi, { type node } from 'koffi';

export interface Watcher {
  /** Must be called before the descriptor is closed. */
  close(): void;
}

// A handle that nothing references is collected, and silently stops.
const handles = new Set<node.PollHandle>();

/**
 * Calls back from the event loop for as long as the descriptor is readable or has an error pending.
 * Reading clears either. The watcher keeps the process alive: an unreferenced one aborts it at exit.
 */
export function watchReadable(fd: number, onReadable: () => void): Watcher {
  // koffi loses exceptions thrown in its callback, and stops the handle on POLLERR.
  // So the callback only stops the handle, and an ordinary task restarts it and does the work.
  const wake = (): void => {
    handle.stop();
    setImmediate(() => {
      if (!handles.has(handle)) return;
      handle.start({ readable: true }, wake);
      onReadable();
    });
  };
  const handle = koffi.node.poll(fd, { readable: true }, wake);
  handles.add(handle);
  return {
    close() {
      if (handles.delete(handle)) handle.close();
    },
  };
}
