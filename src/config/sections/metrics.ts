import type { z } from 'zod';
import { type Address, isLinkLocal, isMulticast, parseAddress } from '../../net/address.js';
import * as field from '../fields.js';

export interface MetricsConfig {
  readonly address: Address;
  readonly port: number;
  /** How many flows get series of their own. */
  readonly maxFlows: number;
}

const listenAddress = field.scalar(
  'an address of this router that is not link-local, or :: for all',
  (text) => {
    const parsed = parseAddress(text);
    return parsed === undefined || isMulticast(parsed) || isLinkLocal(parsed) ? undefined : parsed;
  },
);

export const metricsSection = field.mapping({
  address: listenAddress.default('127.0.0.1'),
  port: field.integer(1, 65535).default(9279),
  'max-flows': field.integer(0, 4096).default(0),
});

export function resolveMetrics(section: z.output<typeof metricsSection>): MetricsConfig {
  return { address: section.address, port: section.port, maxFlows: section['max-flows'] };
}
