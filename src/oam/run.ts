// What ping and trace have in common.
import { setOf } from '../bier/bitstring.js';
import type { LengthConfig, SubDomainConfig } from '../config/types.js';
import { groupBy } from '../util/group-by.js';
import { isFromBfer, RETURN_CODE } from './code-points.js';
import type { Directory } from './directory.js';
import type { LocalRouter } from './router.js';
import type { Reply, Session } from './session.js';
import type { BitSet } from './tlvs.js';

export interface Run {
  readonly session: Session;
  readonly router: LocalRouter;
  readonly directory: Directory;
  readonly subDomain: SubDomainConfig;
  readonly length: LengthConfig;
  /** Ascending. */
  readonly targets: readonly number[];
  readonly entropy: number;
  readonly size: number;
  readonly timeoutMs: number;
  readonly maxTtl: number;
}

/** The requests of a run, as its report describes them. */
export interface Probes {
  readonly subDomain: number;
  readonly bsl: number;
  readonly entropy: number;
  /** Bytes of BIER payload. */
  readonly size: number;
  /** Bytes that have to fit a link's MTU. */
  readonly packetLength: number;
}

/** A packet serves one set (RFC 8279 §3). */
export function setsOf({ targets, subDomain, length: { bsl } }: Run): BitSet[] {
  const sets = groupBy(targets, (bfrId) => setOf(bfrId, bsl));
  return Array.from(sets, ([set, bfrIds]) => ({ subDomain: subDomain.id, bsl, set, bfrIds }));
}

export function describeProbes(run: Run, hasTargetTlv: boolean): Probes {
  const {
    session,
    subDomain,
    length: { bsl },
    entropy,
  } = run;
  const bits = { subDomain: subDomain.id, bsl, set: 0, bfrIds: [] };
  const size = session.payloadLength({ ...run, bits, ttl: 1, targets: hasTargetTlv ? [] : undefined });
  const packetLength = session.host.transport.packetLength(size, bsl, false);
  return { subDomain: subDomain.id, bsl, entropy, size, packetLength };
}

/** Revision 7 lets a BFER leave its BFR-id out (§3.3.5). It is then derived from the incoming bits or the address. */
function withBfrId({ targets, directory }: Run, reply: Reply): Reply {
  const { bfrId, returnCode, incoming, from } = reply;
  if (bfrId !== undefined || !isFromBfer(returnCode)) return reply;
  if (returnCode === RETURN_CODE.onlyBfer && incoming?.length === 1) return { ...reply, bfrId: incoming[0] };
  return { ...reply, bfrId: (incoming ?? targets).find((each) => directory.bfer(each)?.address === from) };
}

/** As `Session.receive`. */
export async function receiveReplies(run: Run, deadline: number): Promise<Reply[]> {
  return (await run.session.receive(deadline)).map((reply) => withBfrId(run, reply));
}
