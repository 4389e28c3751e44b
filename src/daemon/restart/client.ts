import { setTimeout as delay } from 'node:timers/promises';
import { OperatorError } from '../../util/errors.js';
import { request } from '../../control/client.js';
import type { Status } from '../show/views.js';

const POLL_MS = 50;
/** How long the new daemon may take to open its control socket. */
const SILENCE_MS = 30_000;

/** Resolves once the new daemon has finished its graceful restart. That daemon limits how long this takes. */
export async function requestRestart(stateDir: string): Promise<Status> {
  const { startedAt } = await request<Status>(stateDir, 'restart');
  for (let heardAt = performance.now(); performance.now() - heardAt < SILENCE_MS; await delay(POLL_MS)) {
    const status = await request<Status>(stateDir, 'status').catch(() => undefined);
    if (!status) continue;
    if (status.startedAt !== startedAt && status.forwarding && !status.relearning) return status;
    heardAt = performance.now();
  }
  throw new OperatorError('the new bierd does not answer; see its log');
}
