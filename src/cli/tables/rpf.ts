import type { RpfRow } from '../../daemon/services/rpf-views.js';
import { tableOf } from '../table.js';

export const rpfTable = tableOf<RpfRow>('rpf', 'the access port that each prefix of sources is behind', {
  Instance: (row) => row.instance,
  Prefix: (row) => row.prefix,
  Interface: (row) => row.interface,
  'Next hop': (row) => row.nextHop,
  State: (row) => row.state,
  Origin: (row) => row.origin,
  Table: (row) => row.table,
  Protocol: (row) => row.protocol,
  Metric: (row) => row.metric,
});
