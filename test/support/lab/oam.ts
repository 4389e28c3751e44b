// Ping and trace in labs, without the start-up time of bierctl.
import { BierdClient } from '../../../src/client.js';

/** Ample on a loaded machine. Runs in which everything answers do not wait for it. */
export const PATIENT = { timeoutMs: 20_000 };
/** For runs that wait for silence. Use it under `expect.poll`: a loaded router may answer later. */
export const HASTY = { timeoutMs: 150 };

export const clientOf = (lab, router) => new BierdClient({ stateDir: lab.paths(router).stateDir });

export async function pingEvents(lab, router, targets, options) {
  const events = [];
  for await (const event of clientOf(lab, router).ping(targets, { count: 1, ...options })) events.push(event);
  return events;
}

export async function ping(lab, router, targets, options = PATIENT) {
  return (await pingEvents(lab, router, targets, options)).at(-1).result;
}

export function trace(lab, router, targets, options = PATIENT) {
  return clientOf(lab, router).trace(targets, options);
}

/** By BFR-id: its status, or the reason and the last router. */
export function outcomes({ targets }) {
  return Object.fromEntries(
    targets.map(({ bfrId, status, reason, lastRouter }) => {
      return [bfrId, reason ? `${reason} at ${lastRouter.name ?? lastRouter.address}` : status];
    }),
  );
}
