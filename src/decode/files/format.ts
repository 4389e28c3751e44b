/** The LINKTYPE_ numbers of tcpdump.org. */
export const LINK_TYPE = {
  loopback: 0,
  ethernet: 1,
  ppp: 9,
  pppHdlc: 50,
  raw: 101,
  ciscoHdlc: 104,
  cooked: 113,
  ipv4: 228,
  ipv6: 229,
  cooked2: 276,
} as const;

/** The largest record or block that is accepted, as in Wireshark. */
export const MAX_UNIT_BYTES = 16 << 20;

export interface CaptureRecord {
  readonly linkType: number | 'bgp';
  readonly bytes: Buffer;
  /** The frame's length on the wire. `bytes` may be shorter. */
  readonly length: number;
  /** Since the Unix epoch. */
  readonly nanoseconds?: bigint;
  readonly interface?: string;
  readonly direction?: 'in' | 'out';
  readonly comments?: readonly string[];
  /** What is wrong with the record itself. */
  readonly damage?: string;
}

/** A file is a series of units: headers, records, blocks or lines. Both methods throw MalformedError. */
export interface Format {
  /** The size of the unit that `bytes` starts with; undefined if more bytes are needed to tell. */
  sizeOf(bytes: Buffer): number | undefined;
  /** Undefined for a unit without a frame. The file's last unit may be short of its size. */
  read(unit: Buffer): CaptureRecord | undefined;
}

/** Both binary formats are written in the byte order of the machine that captured. */
export function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

export function unreadableRecord(damage: string): CaptureRecord {
  return { linkType: LINK_TYPE.raw, bytes: Buffer.alloc(0), length: 0, damage };
}

export const ENDS_EARLY = 'the file ends inside this frame';
