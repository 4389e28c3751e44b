import type { BfdRow } from '../../daemon/services/bfd.js';
import { tableOf } from '../table.js';

export const bfdTable = tableOf<BfdRow>('bfd', 'the BFD session with each neighbour', {
  Interface: (row) => row.interface,
  Peer: (row) => row.peer,
  State: (row) => row.state,
  Remote: (row) => row.remoteState,
  'Send (ms)': (row) => row.transmitMs,
  'Detect (ms)': (row) => row.detectionMs,
  'Up (s)': (row) => row.upSeconds,
  Protocols: (row) => row.protocols,
  Reason: (row) => (row.diagnostic === 'none' ? undefined : row.diagnostic),
});
