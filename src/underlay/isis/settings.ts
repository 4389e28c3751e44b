import type { IsisConfig } from '../../config/sections/isis.js';
import type { Config } from '../../config/types.js';
import type { IsisSettings } from './context.js';

/** The parts of the configuration that IS-IS depends on. */
export function isisSettings(
  { bier, instances }: Config,
  isis: IsisConfig,
  machineName: string,
): IsisSettings {
  return {
    ...isis,
    hostname: isis.hostname ?? machineName,
    prefix: bier.prefix,
    subDomains: bier.subDomains,
    sourceAddresses: instances.flatMap(({ sourceAddress }) => sourceAddress ?? []),
  };
}
