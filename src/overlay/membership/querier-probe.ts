// Proves a bierd 0.1.0, whose heartbeats have no challenges. Such a router forwards while it is the querier, and a
// querier repeats the group of a leave in its queries (RFC 3376 §6.4.2). So the challenge is sent as a group address,
// which this router joins and leaves.
import { addressFromBytes, type Address, type Family, type Mac } from '../../net/address.js';
import { ByteWriter } from '../../net/bytes.js';
import type { Clock } from '../../util/clock.js';
import { RateLimit } from '../../util/rate-limit.js';
import type { GroupRecord } from '../igmp-mld/messages.js';
import type { Peer } from './peer.js';

/** Documentation addresses, which send no traffic. */
const SOURCE = { 4: '192.0.2.1', 6: '2001:db8::1' } as const;
const PROBES_PER_SECOND = 4;

/** In 232.0.0.0/8 or ff35::/32. */
function groupOf({ challenge }: Peer, family: Family): Address {
  const writer = new ByteWriter();
  if (family === 4) writer.u8(232).u24(challenge % 2 ** 24);
  else writer.u16(0xff35).bytes(Buffer.alloc(10)).u32(challenge);
  return addressFromBytes(writer.finish());
}

export class QuerierProbe {
  private querier: Peer | undefined;
  private readonly answered = new WeakSet<Peer>();
  private readonly probes: RateLimit;

  constructor(
    clock: Clock,
    private readonly family: Family,
    private readonly send: (records: GroupRecord[]) => void,
  ) {
    this.probes = new RateLimit(clock, PROBES_PER_SECOND);
  }

  /** Takes the peer that is the querier, if one is, and returns it once it has answered. */
  follow(querier: Peer | undefined): Peer | undefined {
    this.querier = querier;
    if (!querier || this.answered.has(querier)) return querier;
    if (querier.lacksChallenges && !querier.hasAnswered && this.probes.take()) {
      const channel = { group: groupOf(querier, this.family), sources: [SOURCE[this.family]] };
      this.send((['allow', 'block'] as const).map((type) => ({ type, ...channel })));
    }
    return undefined;
  }

  /** Returns whether a query for a group is the answer. */
  hear(from: Mac, group: Address): boolean {
    const { querier } = this;
    if (querier?.mac !== from || group !== groupOf(querier, this.family)) return false;
    this.answered.add(querier);
    return true;
  }
}
