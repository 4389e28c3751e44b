// The arguments of the `ping` and `trace` commands.
import { z } from 'zod';
import { expandRanges, mergeRanges, parseRanges } from '../../config/bfr-ids.js';
import type { BierConfig } from '../../config/types.js';
import { OperatorError } from '../../util/errors.js';
import type { Run } from '../../oam/run.js';

function integer(min: number, max: number): z.ZodInt {
  const error = `give a whole number from ${min} to ${max}`;
  return z.int({ error }).min(min, { error }).max(max, { error });
}

function milliseconds(min: number, max: number): z.ZodNumber {
  const error = `give a time from ${min} ms to ${max / 1000} s`;
  return z.number({ error }).min(min, { error }).max(max, { error });
}

const common = z.strictObject({
  /** As `2,5-9`. */
  targets: z.string().transform((text, context) => {
    const ranges = parseRanges(text);
    if (!ranges) context.addIssue('give BFR-ids from 1 to 65535, as 2,5-9');
    return expandRanges(mergeRanges(ranges ?? []));
  }),
  subDomain: integer(0, 255).optional(),
  bsl: integer(64, 4096).optional(),
  entropy: integer(0, 0xfffff).default(0),
  size: integer(0, 9000).default(0),
  timeoutMs: milliseconds(10, 60_000).default(2000),
});

export const traceArguments = common.extend({ maxTtl: integer(1, 255).default(30) });

export const pingArguments = common.extend({
  maxTtl: integer(1, 255).default(255),
  count: integer(1, 1_000_000_000).default(5),
  intervalMs: milliseconds(2, 3_600_000).default(1000),
});

export type TraceOptions = Omit<z.input<typeof traceArguments>, 'targets'>;
export type PingOptions = Omit<z.input<typeof pingArguments>, 'targets'>;

/** The first sub-domain and its first length, unless others are named. */
export function chooseBift(
  { subDomains }: BierConfig,
  wanted: z.output<typeof common>,
): Pick<Run, 'subDomain' | 'length'> {
  const subDomain = subDomains.find(({ id }) => id === (wanted.subDomain ?? id));
  if (!subDomain) {
    const ids = subDomains.map(({ id }) => id).join(', ');
    throw new OperatorError(`this router is not in sub-domain ${wanted.subDomain}; give one of: ${ids}`);
  }
  const length = subDomain.lengths.find(({ bsl }) => bsl === (wanted.bsl ?? bsl));
  if (!length) {
    const lengths = subDomain.lengths.map(({ bsl }) => bsl).join(', ');
    throw new OperatorError(
      `sub-domain ${subDomain.id} has no BSL ${wanted.bsl} here; give one of: ${lengths}`,
    );
  }
  return { subDomain, length };
}
