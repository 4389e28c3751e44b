// Encodes the capture filter for the programs, and decodes the records that they send back.
import { type Address, addressBytes, familyOf } from '../net/address.js';
import { abi } from './abi.js';
import type { Port } from './types.js';

export interface CaptureFilter {
  /** All by default. */
  readonly ports?: readonly string[];
  /** Both by default. */
  readonly direction?: 'in' | 'out';
  /** Only incoming frames that have a `problem`. */
  readonly problemsOnly?: boolean;
  /** These two match the multicast packet, whether or not it is encapsulated. Both are of one family. */
  readonly source?: Address;
  readonly group?: Address;
  /** Keeps every nth frame that passes the rest of the filter, on each CPU. */
  readonly oneIn?: number;
  readonly snapLength?: number;
}

export interface CapturedFrame {
  /** Since the Unix epoch. */
  readonly nanoseconds: bigint;
  readonly port: Port;
  readonly direction: 'in' | 'out';
  /** The length on the wire; `frame` may be shorter. */
  readonly length: number;
  readonly frame: Buffer;
  /** The frame went neither to a port nor to the kernel. */
  readonly dropped: boolean;
  /** The first drop counter that the frame incremented. Other copies of the frame may still have been sent. */
  readonly problem?: string;
}

export interface Capture {
  readonly filter: CaptureFilter;
  readonly onFrame: (frame: CapturedFrame) => void;
}

export function encodeFilter(filter: CaptureFilter | undefined): Buffer {
  const { structs, constants } = abi();
  if (!filter) return structs.capture_filter.encode({});
  const { source, group, direction, problemsOnly } = filter;
  const address = source ?? group;
  return structs.capture_filter.encode({
    source: source === undefined ? undefined : addressBytes(source),
    group: group === undefined ? undefined : addressBytes(group),
    one_in: Math.max(1, filter.oneIn ?? 1),
    snap_length: Math.min(filter.snapLength ?? Infinity, constants.MAX_FRAME_BYTES),
    incoming: direction !== 'out',
    outgoing: direction !== 'in' && !problemsOnly,
    problems_only: problemsOnly,
    family: address === undefined ? 0 : familyOf(address),
    has_source: source !== undefined,
    has_group: group !== undefined,
  });
}

export function captureListener(
  { onFrame }: Capture,
  portWith: (ifindex: number) => Port | undefined,
): (record: Buffer) => void {
  const { structs, counterNames } = abi();
  // The programs and hrtime both read CLOCK_MONOTONIC.
  const bootTime = BigInt(Date.now()) * 1_000_000n - process.hrtime.bigint();
  return (record) => {
    const field = (name: keyof typeof structs.captured.members): number =>
      structs.captured.number(record, name);
    const port = portWith(field('ifindex'));
    if (!port) return;
    onFrame({
      nanoseconds: bootTime + structs.captured.bytes(record, 'time').readBigUInt64LE(),
      port,
      direction: field('is_outgoing') ? 'out' : 'in',
      length: field('length'),
      frame: structs.captured.bytes(record, 'frame'),
      dropped: field('is_dropped') > 0,
      problem: field('problem') > 0 ? counterNames[field('problem')] : undefined,
    });
  };
}
