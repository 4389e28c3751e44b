// Frames to and from a node of a lab that runs no bierd: a host, or the rest of the domain.
import { staticBiftId } from '../../../src/bier/header.js';
import { setOf, toBitString } from '../../../src/bier/bitstring.js';
import { encodeBierPacket, PAYLOAD_TYPES } from '../../../src/bier/packet.js';
import { bierAddress } from '../../../src/lab/addresses.js';
import { openPacketSocket } from '../../../src/lab/capture.js';
import type { LabPlan } from '../../../src/lab/plan.js';
import { addressOf, attachmentsOf, type LabPort } from '../../../src/lab/topology.js';
import type { PacketSocket } from '../../../src/linux/packet-socket.js';
import { type Address, macBytes } from '../../../src/net/address.js';
import { ByteWriter } from '../../../src/net/bytes.js';
import { encodeIpFrame, encodeIpPacket, ETHER_TYPES, type IpPacket } from '../../../src/net/ip-packet.js';
import { chunks, encodeMessage, type GroupRecord } from '../../../src/overlay/igmp-mld/messages.js';

export const SUB_DOMAIN = 1;
export const BSL = 256;
export const ETHERNET_HEADER_BYTES = 14;

const UDP = 17;
const UDP_PORT = 5001;
/** The shortest that no router pads. */
const DATAGRAM_BYTES = 26;
const MARK = 0xb1e2d47a;
/** As many as fit the 1,280 bytes of a BMLD report. */
const RECORDS_PER_REPORT = 100;
const ALL_IGMP_ROUTERS = '224.0.0.22';

export function groupOf(flow: number): Address {
  return `232.${1 + (flow >> 16)}.${(flow >> 8) & 0xff}.${flow & 0xff}`;
}

/** The records of each report. */
export function joinsOf(source: Address, flows: readonly number[]): GroupRecord[][] {
  const records = flows.map((flow): GroupRecord => ({
    type: 'allow',
    group: groupOf(flow),
    sources: [source],
  }));
  return chunks(records, RECORDS_PER_REPORT);
}

/** A datagram to a flow's group, which ends in the flow's number. */
export function datagram(source: Address, flow: number): IpPacket {
  const header = new ByteWriter().u16(UDP_PORT).u16(UDP_PORT).u16(DATAGRAM_BYTES).u16(0);
  const payload = header
    .bytes(Buffer.alloc(DATAGRAM_BYTES - 16))
    .u32(MARK)
    .u32(flow)
    .finish();
  return { source, destination: groupOf(flow), protocol: UDP, ttl: 64, payload };
}

/** Undefined unless the frame carries a `datagram`. */
export function flowOf(frame: Buffer): number | undefined {
  return frame.readUInt32BE(frame.length - 8) === MARK ? frame.readUInt32BE(frame.length - 4) : undefined;
}

export class Wire {
  static async open(plan: LabPlan, node: string): Promise<Wire> {
    const [attachment] = attachmentsOf(plan.links, node);
    const router = attachment?.link.ports.find((port) => port.node !== node);
    if (!attachment || !router) throw new Error(`${node} has no link`);
    const { port } = attachment;
    return new Wire(await openPacketSocket({ lab: plan.name, ...port }, false), port, router);
  }

  private constructor(
    readonly socket: PacketSocket,
    private readonly port: LabPort,
    private readonly router: LabPort,
  ) {}

  /** The host's IPv4 address. */
  get address(): Address {
    return addressOf(this.port, 4) ?? '';
  }

  ipFrame(packet: IpPacket): Buffer {
    return encodeIpFrame(packet, this.port.mac);
  }

  igmpFrame(records: readonly GroupRecord[]): Buffer {
    const header = { source: this.address, destination: ALL_IGMP_ROUTERS, ttl: 1, routerAlert: true };
    return this.ipFrame(encodeMessage({ kind: 'report', records, extensions: [] }, header));
  }

  /** For the lab's first router, whose BFR-id is `bfrId`. */
  bierFrame(from: { address: Address; bfrId: number }, bfrId: number, packet: IpPacket): Buffer {
    const header = {
      biftId: staticBiftId(SUB_DOMAIN, BSL, setOf(bfrId, BSL)),
      ttl: 64,
      entropy: 0,
      bfirId: from.bfrId,
      bitString: toBitString([bfrId], BSL),
    };
    const outer = { source: from.address, destination: bierAddress(1), header };
    const payload = { payloadType: PAYLOAD_TYPES[4], payload: encodeIpPacket(packet) };
    const writer = new ByteWriter().bytes(macBytes(this.router.mac)).bytes(macBytes(this.port.mac));
    return writer
      .u16(ETHER_TYPES[6])
      .bytes(encodeBierPacket({ ...outer, ...payload }, 'bierv6'))
      .finish();
  }

  *arrived(): Generator<Buffer> {
    for (let frame; (frame = this.socket.receive());) yield frame;
  }
}
