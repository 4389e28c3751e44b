// Dumps of large tables. The kernel walks a table inside `send` and `recv`, so both run on a thread of the pool.
import koffi, { type KoffiFunc } from 'koffi';
import { HEADER_LENGTH, type StreamData } from 'netlink/dist/structs.js';
import { libc, SystemError } from './libc.js';
import {
  DUMP_ATTEMPTS,
  formatRequest,
  isLastReply,
  NLM_F_DUMP,
  NLM_F_DUMP_INTR,
  openRequestSocket,
  throwIfFailed,
} from './netlink.js';
import { MSG_DONTWAIT } from './socket.js';

/** The most that the kernel puts in one part of a dump. */
const PART_BYTES = 32 << 10;

type Transfer = KoffiFunc<(fd: number, data: Buffer, length: number, flags: number) => number>;

export interface DumpReader {
  /** Must copy what it keeps of a body. It sees entries again if the dump starts over. */
  visit(body: Buffer): void;
  /** Asked before each part. */
  isAbandoned?(): boolean;
}

/** Never waits: each call has the kernel prepare the part that the next one reads. */
function transfer(call: Transfer, fd: number, data: Buffer, action: string): Promise<number> {
  return new Promise((resolve, reject) => {
    call.async(fd, data, data.length, MSG_DONTWAIT, (error: Error | null, length: number) => {
      if (error || length < 0) reject(error ?? new SystemError(action, koffi.errno()));
      else resolve(length);
    });
  });
}

/** Returns whether the dump has to start over. The package's parser is too slow for a million messages. */
async function readReplies(fd: number, action: string, reader: DumpReader): Promise<boolean> {
  const part = Buffer.alloc(PART_BYTES);
  let flags = 0;
  while (!reader.isAbandoned?.()) {
    const length = await transfer(libc.recv, fd, part, action);
    for (let start = 0; start < length;) {
      const [end, type] = [start + part.readUInt32LE(start), part.readUInt16LE(start + 4)];
      const data = part.subarray(start + HEADER_LENGTH, end);
      flags |= part.readUInt16LE(start + 6);
      if (isLastReply(type)) {
        throwIfFailed({ type, data }, action);
        return (flags & NLM_F_DUMP_INTR) !== 0;
      }
      reader.visit(data);
      start = (end + 3) & ~3;
    }
  }
  return false;
}

/** As `Netlink.dump`, but the event loop runs between the parts, and only one part is held. */
export async function dumpInBackground(
  action: string,
  type: number,
  body: StreamData,
  reader: DumpReader,
): Promise<void> {
  const fd = openRequestSocket();
  try {
    for (let attempt = 1; attempt <= DUMP_ATTEMPTS; attempt++) {
      await transfer(libc.send, fd, formatRequest(type, body, NLM_F_DUMP, attempt), action);
      if (!(await readReplies(fd, action, reader))) return;
    }
  } finally {
    libc.close(fd);
  }
}
