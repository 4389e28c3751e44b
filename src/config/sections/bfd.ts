import { z } from 'zod';
import type { BfdTimers } from '../../net/liveness.js';
import * as field from '../fields.js';

/** `true`, `false` or the timers. Off is null, so that an interface can override what it would inherit. */
export const bfdSetting = z
  .preprocess(
    (input) => (typeof input === 'string' ? { enabled: input } : input),
    field.mapping({
      enabled: field.boolean.default(true),
      interval: field.duration(10, 60_000).default(100),
      multiplier: field.integer(1, 255).default(3),
    }),
  )
  .transform(({ enabled, ...timers }): BfdTimers | null => (enabled ? timers : null))
  .optional();

type BfdSetting = z.output<typeof bfdSetting>;

export function resolveBfd(own: BfdSetting, inherited: BfdSetting): BfdTimers | undefined {
  return (own === undefined ? inherited : own) ?? undefined;
}
