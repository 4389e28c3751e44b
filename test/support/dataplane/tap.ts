// The kernel takes a VLAN tag off before a packet socket sees the frame. So each expected tag gets a socket
// of its own, and is put back.
import { PacketSocket } from '../../../src/linux/packet-socket.js';
import { tagged } from './frames.js';

const [LOAD, JUMP_IF_EQUAL, RETURN] = [0x20, 0x15, 0x06];
const VLAN_TAG = -0x1000 + 44;
const WHOLE_FRAME = 0xffff;

function filterFor(tags, keepsThem) {
  return [
    [LOAD, 0, 0, VLAN_TAG],
    ...tags.map((tag, index) => [JUMP_IF_EQUAL, tags.length - index, 0, tag]),
    [RETURN, 0, 0, keepsThem ? 0 : WHOLE_FRAME],
    [RETURN, 0, 0, keepsThem ? WHOLE_FRAME : 0],
  ];
}

export class Tap {
  private plain;
  private byTag;

  constructor(ifindex, tags) {
    const open = (filter) => new PacketSocket(ifindex, { filter, receiveBufferBytes: 1 << 22 });
    this.plain = open(filterFor(tags, false));
    this.byTag = tags.map((tag) => ({ tag, socket: open(filterFor([tag], true)) }));
  }

  send(frame) {
    this.plain.send(frame);
  }

  receive() {
    for (const { tag, socket } of this.byTag) {
      const frame = socket.receive();
      if (frame) return tagged(tag, frame);
    }
    return this.plain.receive();
  }

  close() {
    for (const socket of [this.plain, ...this.byTag.map(({ socket }) => socket)]) socket.close();
  }
}

const ETHER_TYPES = [0x0800, 0x0806, 0x86dd, 0x8847, 0x8848, 0xab37, 0x88b5];

/** What the tc hook lets by. A socket for all frames comes before that hook, and one for an EtherType after it. */
export class TapAfterTc {
  private sockets;

  constructor(ifindex) {
    this.sockets = ETHER_TYPES.map(
      (etherType) => new PacketSocket(ifindex, { etherType, receiveBufferBytes: 1 << 22 }),
    );
  }

  receive() {
    for (const socket of this.sockets) {
      const frame = socket.receive();
      if (frame) return frame;
    }
  }

  close() {
    for (const socket of this.sockets) socket.close();
  }
}
