// A heartbeat on the wire: two RFC 9279 extensions, of the experimental types, in a report without records.
import { macBytes, macFromBytes, type Mac } from '../../net/address.js';
import { ByteReader, ByteWriter, MalformedError } from '../../net/bytes.js';
import type { Extension } from '../igmp-mld/messages.js';

/** What ranks a router in the election of the forwarder, beside its addresses. */
export interface ElectionFlags {
  readonly isCutOff: boolean;
  readonly alwaysForwards: boolean;
}

/** A router that the sender hears. */
export interface HeardRouter {
  readonly mac: Mac;
  /**
   * `challenge` is the number that the sender wants this router to echo, and `response` echoes this router's. 0 is
   * none.
   */
  readonly challenge: number;
  readonly response: number;
}

export interface HeartbeatMessage {
  /** How long to wait for the next heartbeat. 0 is a goodbye. */
  readonly holdMs: number;
  readonly flags?: ElectionFlags;
  readonly heard: readonly HeardRouter[];
}

const HEARTBEAT = 65535;
const ELECTION = 65534;
const FLAG = { cutOff: 1, alwaysForwards: 2 } as const;
const MAC_BYTES = 6;

/** Marks the queries of a router that reaches no other over BIER. Hosts ignore it. */
export const CUT_OFF: Extension = { type: ELECTION, value: Buffer.alloc(0) };

export function encodeHeartbeat({ holdMs, flags, heard }: Required<HeartbeatMessage>): Extension[] {
  const heartbeat = new ByteWriter().u32(Math.ceil(holdMs));
  const election = new ByteWriter();
  election.u8((flags.isCutOff ? FLAG.cutOff : 0) | (flags.alwaysForwards ? FLAG.alwaysForwards : 0));
  for (const { mac, challenge, response } of heard) {
    heartbeat.bytes(macBytes(mac));
    election.u32(challenge).u32(response);
  }
  return [
    { type: HEARTBEAT, value: heartbeat.finish() },
    { type: ELECTION, value: election.finish() },
  ];
}

/** Undefined for a report that is no heartbeat. Throws MalformedError. */
export function decodeHeartbeat(extensions: readonly Extension[]): HeartbeatMessage | undefined {
  const [heartbeat, election] = [HEARTBEAT, ELECTION].map((wanted) => {
    const extension = extensions.find(({ type }) => type === wanted);
    return extension && new ByteReader(extension.value);
  });
  if (!heartbeat) return undefined;
  const holdMs = heartbeat.u32();
  const bits = election?.u8();
  const heard: HeardRouter[] = [];
  while (heartbeat.remaining > 0) {
    const mac = macFromBytes(heartbeat.bytes(MAC_BYTES));
    heard.push({ mac, challenge: election?.u32() ?? 0, response: election?.u32() ?? 0 });
  }
  if (bits === undefined) return { holdMs, heard };
  if (election?.remaining) throw new MalformedError('a heartbeat has more challenges than routers');
  const isSet = (flag: number): boolean => (bits & flag) !== 0;
  return {
    holdMs,
    heard,
    flags: { isCutOff: isSet(FLAG.cutOff), alwaysForwards: isSet(FLAG.alwaysForwards) },
  };
}
