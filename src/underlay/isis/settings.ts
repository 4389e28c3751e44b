import type { IsisConfig } from '../../config/sections/isis.js';
import type { Config } from '../../config/types.js';
import type { Address } from '../../net/address.js';
import type { LinkStateSettings } from '../link-state/settings.js';

/** SPF ignores links and prefixes with higher metrics (RFC 5305 §3, RFC 5308 §2). */
const METRIC_LIMITS = { maxLinkMetric: 0xfffffe, maxPathMetric: 0xfe000000 };

export interface IsisSettings extends Omit<IsisConfig, 'hostname'>, LinkStateSettings {
  /** The instances' outer sources. */
  readonly sourceAddresses: readonly Address[];
}

/** The parts of the configuration that IS-IS depends on. */
export function isisSettings(
  { bier, instances }: Config,
  isis: IsisConfig,
  machineName: string,
): IsisSettings {
  return {
    ...isis,
    ...METRIC_LIMITS,
    hostname: isis.hostname ?? machineName,
    prefix: bier.prefix,
    subDomains: bier.subDomains,
    sourceAddresses: instances.flatMap(({ sourceAddress }) => sourceAddress ?? []),
  };
}
