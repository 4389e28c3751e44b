import type { IsisLevel } from '../../config/sections/isis.js';
import { MalformedError } from '../../net/bytes.js';
import type { Circuit, CircuitCheckpoint } from './circuit.js';
import type { Context } from './context.js';
import { isPurge } from './lsdb.js';
import { authenticationFailure } from './packet/authentication.js';
import { hasValidChecksum } from './packet/checksum.js';
import { MULTICAST_MACS } from './packet/code-points.js';
import { decodeFrame, type IsisFrame } from './packet/frame.js';
import { decodeHelloContent } from './packet/hello.js';
import { decodePdu } from './packet/pdu.js';
import type { UpdateProcess } from './update.js';

type UpdateOf = (level: IsisLevel) => UpdateProcess | undefined;

function dispatch(context: Context, circuit: Circuit, frame: IsisFrame, updateOf: UpdateOf): void {
  const { pdu, bytes } = decodePdu(frame.pdu);
  if (pdu.kind === 'lan-hello' || pdu.kind === 'p2p-hello') {
    const content = decodeHelloContent(pdu.tlvs);
    return circuit.receiveHello({ pdu, content, mac: frame.source, size: bytes.length }, bytes);
  }
  const sender = circuit.sender(pdu.level, frame.source);
  if (!sender) return context.count('isis-no-adjacency');
  if (pdu.kind === 'lsp' && !isPurge(pdu)) {
    // Dropped, not purged: purging would let one bad link disturb the whole network (RFC 3719 §7).
    if (!hasValidChecksum(bytes)) return context.count('isis-bad-checksum');
    if (pdu.sequence === 0) throw new MalformedError('an LSP with sequence number 0');
  }

  const failure = authenticationFailure(pdu, bytes, context.settings.keys[pdu.level]);
  const kind = `level ${pdu.level} ${pdu.kind.toUpperCase()}s`;
  if (failure) {
    const reason = `authentication mismatch: its ${kind} have ${failure}`;
    sender.updateProblem = { kind, reason };
    context.count('isis-authentication-failed');
    return context.warn(
      { interface: circuit.link.name, neighbor: sender.systemId, reason },
      'IS-IS PDU refused',
    );
  }
  if (sender.updateProblem?.kind === kind) sender.updateProblem = undefined;
  if (pdu.kind === 'lsp') updateOf(pdu.level)?.receiveLsp(circuit, pdu, bytes);
  else updateOf(pdu.level)?.receiveSnp(circuit, pdu);
}

/** Checks a frame and hands it to the circuit or the update process. What fails a check is counted. */
export function receiveFrame(context: Context, circuit: Circuit, bytes: Buffer, updateOf: UpdateOf): void {
  const frame = decodeFrame(bytes);
  if (!frame || circuit.problem) return;
  // Other instances (RFC 8202) have other addresses.
  if (!MULTICAST_MACS.includes(frame.destination) && frame.destination !== circuit.link.state.mac) return;
  try {
    dispatch(context, circuit, frame, updateOf);
  } catch (error) {
    if (!(error instanceof MalformedError)) throw error;
    context.count('isis-malformed');
    context.warn(
      { interface: circuit.link.name, from: frame.source, reason: error.message },
      'malformed IS-IS PDU',
    );
  }
}

/** Brings up the adjacencies of a checkpoint. If a stored hello is malformed, that adjacency forms in the usual way. */
export function restoreAdjacencies(circuit: Circuit, { hellos }: CircuitCheckpoint): void {
  for (const { mac, pdu: text } of hellos) {
    try {
      const { pdu, bytes } = decodePdu(Buffer.from(text, 'hex'));
      if (pdu.kind !== 'lan-hello' && pdu.kind !== 'p2p-hello') continue;
      circuit.restore({ pdu, content: decodeHelloContent(pdu.tlvs), mac, size: bytes.length });
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
    }
  }
}
