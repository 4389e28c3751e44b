// Writes pcapng, big-endian, with Ethernet frames and times in nanoseconds.
import { ByteWriter } from '../../net/bytes.js';
import { type CaptureRecord, LINK_TYPE } from './format.js';
import { BLOCK, BYTE_ORDER_MAGIC, DIRECTIONS, OPTION, padded } from './pcapng.js';

export type FrameToWrite = Required<Omit<CaptureRecord, 'linkType' | 'damage'>>;

type Option = readonly [code: number, value: Buffer];

const UNKNOWN_LENGTH = Buffer.alloc(8, 0xff);
const NANOSECONDS = 9;

function pad(writer: ByteWriter): ByteWriter {
  return writer.bytes(Buffer.alloc(padded(writer.length) - writer.length));
}

function block(type: number, body: ByteWriter, options: readonly Option[] = []): Buffer {
  for (const [code, value] of options) pad(body).u16(code).u16(value.length).bytes(value);
  if (options.length > 0) pad(body).u32(0);
  const size = body.length + 12;
  return new ByteWriter().u32(type).u32(size).bytes(body.finish()).u32(size).finish();
}

/** Each method gives the next bytes of the file. */
export class PcapngWriter {
  private readonly ids = new Map<string, number>();

  /** libpcap refuses a file without an interface, so the known interfaces are described at the start. */
  start(interfaces: readonly string[]): Buffer {
    const version = new ByteWriter().u32(BYTE_ORDER_MAGIC).u16(1).u16(0);
    const section = block(BLOCK.section, version.bytes(UNKNOWN_LENGTH));
    return Buffer.concat([section, ...interfaces.flatMap((name) => this.describe(name))]);
  }

  frame({ bytes, length, nanoseconds, interface: name, direction, comments }: FrameToWrite): Buffer {
    const description = this.describe(name);
    const body = new ByteWriter().u32(this.ids.get(name) ?? 0);
    body.u32(Number(nanoseconds >> 32n)).u32(Number(nanoseconds & 0xffffffffn));
    body.u32(bytes.length).u32(length).bytes(bytes);
    const packet = block(BLOCK.packet, body, [
      [OPTION.flags, Buffer.of(0, 0, 0, DIRECTIONS.indexOf(direction))],
      ...comments.map((comment): Option => [OPTION.comment, Buffer.from(comment)]),
    ]);
    return Buffer.concat([...description, packet]);
  }

  /** The interface's description block, unless it has been written already. */
  private describe(name: string): Buffer[] {
    if (this.ids.has(name)) return [];
    this.ids.set(name, this.ids.size);
    const options: Option[] = [
      [OPTION.name, Buffer.from(name)],
      [OPTION.resolution, Buffer.of(NANOSECONDS)],
    ];
    return [block(BLOCK.interface, new ByteWriter().u16(LINK_TYPE.ethernet).u16(0).u32(0), options)];
  }
}
