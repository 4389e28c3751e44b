// Frames that change packet by packet, as the table that the generator steps through. bpf/variant.h explains it.

export interface Rotation {
  /** `flows` is for the edges, and `entropies` for transit. */
  readonly of: 'flows' | 'entropies';
  /** How many different frames there are. */
  readonly variants: number;
  /** The rows of the table, if more than the variants. Equal tables load the caches of two lanes equally. */
  readonly rows?: number;
}

/** A frame for the router, and one of its copies. All its copies must differ from another variant's alike. */
export interface Sample {
  readonly input: Buffer;
  readonly copy: Buffer;
}

const MASK_BYTES = 128;
/** Offsets in struct variant. */
const VARIANT = { inputMask: 0, copyMask: MASK_BYTES, number: 2 * MASK_BYTES, size: 2 * MASK_BYTES + 8 };
/** A prime step scatters the order, or the CPU could prefetch the router's state for the next flow. */
const STEP = 7919;

function rowOf(number: number, sample: Sample, first: Sample): Buffer {
  const row = Buffer.alloc(VARIANT.size);
  for (let at = 0; at < MASK_BYTES; at += 4) {
    const maskOf = (frame: keyof Sample): number =>
      sample[frame].readInt32LE(at) ^ first[frame].readInt32LE(at);
    row.writeInt32LE(maskOf('input'), VARIANT.inputMask + at);
    row.writeInt32LE(maskOf('copy'), VARIANT.copyMask + at);
  }
  row.writeUInt32LE(number, VARIANT.number);
  return row;
}

export function tableOf(rotation: Rotation, sampleOf: (variant: number) => Sample): Buffer[] {
  const { variants, rows = variants } = rotation;
  const first = sampleOf(0);
  const distinct = Array.from({ length: variants }, (_, number) => rowOf(number, sampleOf(number), first));
  return Array.from({ length: rows }, (_, index) => distinct[(index * STEP) % variants] ?? []).flat();
}
