// One packet socket for many interfaces. The kernel waits out a grace period for each socket that is closed, so with
// one for each of hundreds of ports, a process would take seconds to end.
import { type FilterInstruction, PacketSocket, type PacketSocketOptions } from './packet-socket.js';

/** An interface that brings more could crowd the others out of the buffer, and so is taken off the shared socket. */
export const SHARED_FRAMES_PER_SECOND = 1000;
/** The filter must fit `net.core.optmem_max`. */
const MAX_EXCLUDED = 256;

const RETURN = 0x06;
const LOAD_IFINDEX: FilterInstruction = [0x20, 0, 0, -0x1000 + 8];

/** One interface's part of a socket. */
export interface PacketChannel {
  /** Throws as `PacketSocket.send` does. */
  send(frame: Buffer): void;
  close(): void;
}

interface Member {
  readonly onFrame: (frame: Buffer) => void;
  own?: PacketSocket;
}

export type SharedOptions = Pick<PacketSocketOptions, 'receiveBufferBytes'> & {
  readonly filter: readonly FilterInstruction[];
};

/** The interfaces are compared last, so that other traffic does not pay for them. */
function excluding(filter: readonly FilterInstruction[], ifindexes: Iterable<number>): FilterInstruction[] {
  const goingOn = filter.map((instruction, index): FilterInstruction => {
    const [code, , , operand] = instruction;
    return code === RETURN && operand !== 0 ? [0x05, 0, 0, filter.length - index - 1] : instruction;
  });
  const refusals = [...ifindexes].flatMap((ifindex): FilterInstruction[] => [
    [0x15, 0, 1, ifindex],
    [RETURN, 0, 0, 0],
  ]);
  return [...goingOn, LOAD_IFINDEX, ...refusals, [RETURN, 0, 0, 0xffffffff]];
}

/** The socket is open while it has members. */
export class SharedPacketSocket {
  private socket: PacketSocket | undefined;
  private readonly members = new Map<number, Member>();
  private readonly excluded = new Set<number>();
  /** By ifindex, the frames since `countedSince`. */
  private readonly counts = new Map<number, number>();
  private countedSince = 0;

  constructor(private readonly options: SharedOptions) {}

  join(ifindex: number, onFrame: Member['onFrame']): PacketChannel {
    const socket = (this.socket ??= this.open());
    // A renamed interface joins again before its former member has left.
    const member: Member = { onFrame };
    this.members.set(ifindex, member);
    if (this.excluded.delete(ifindex)) this.refilter();
    return {
      send: (frame) => socket.send(frame, ifindex),
      close: () => {
        member.own?.close();
        if (this.members.get(ifindex) === member) this.leave(ifindex);
      },
    };
  }

  private open(): PacketSocket {
    const socket = new PacketSocket(0, this.options);
    socket.listen((frame, ifindex) => {
      this.count(ifindex);
      this.members.get(ifindex)?.onFrame(frame);
    });
    return socket;
  }

  private leave(ifindex: number): void {
    this.members.delete(ifindex);
    if (this.excluded.delete(ifindex)) this.refilter();
    if (this.members.size > 0) return;
    this.socket?.close();
    this.socket = undefined;
    this.excluded.clear();
  }

  private count(ifindex: number): void {
    const now = performance.now();
    if (now - this.countedSince >= 1000) {
      this.counts.clear();
      this.countedSince = now;
    }
    const count = (this.counts.get(ifindex) ?? 0) + 1;
    this.counts.set(ifindex, count);
    if (count > SHARED_FRAMES_PER_SECOND && !this.excluded.has(ifindex)) this.exclude(ifindex);
  }

  /** A frame may come twice meanwhile, but none is lost. */
  private exclude(ifindex: number): void {
    if (this.excluded.size >= MAX_EXCLUDED) return;
    const member = this.members.get(ifindex);
    try {
      if (member) (member.own ??= new PacketSocket(ifindex, this.options)).listen(member.onFrame);
    } catch {
      // The interface has gone, or the descriptors have run out.
      this.counts.delete(ifindex);
      return;
    }
    this.excluded.add(ifindex);
    this.refilter();
  }

  private refilter(): void {
    this.socket?.setFilter(excluding(this.options.filter, this.excluded));
  }
}
