import { expect } from 'vitest';

/** A detection time of 1.5 s, which no load on the machine reaches. */
export const PATIENT_BFD = '{ interval: 100ms, multiplier: 15 }';

/** Waits until a router has this many sessions, all of them up and past the slow start. */
export async function expectSessions(lab, router, count) {
  const states = async () => (await lab.show(router, 'bfd')).map((row) => `${row.state} ${row.detectionMs}`);
  await expect.poll(states, { message: `BFD in ${router}` }).toEqual(Array(count).fill('up 1500'));
}

export async function bfdFailures(lab, router) {
  return (await lab.show(router, 'counters'))['bfd-failures'];
}
