// Numbered datagrams that keep flowing while daemons are replaced.
import { setTimeout as delay } from 'node:timers/promises';
import { expect } from 'vitest';
import { request } from '../../../src/control/client.js';

const GAP_MS = 4;

export const status = (lab, router) => request(lab.paths(router).stateDir, 'status');

export function relearnt(lab, router) {
  return expect.poll(() => status(lab, router), { timeout: 60_000 }).toMatchObject({ relearning: false });
}

export async function killAndStart(lab, router, meanwhile?) {
  await lab.kill(router);
  await meanwhile?.();
  await lab.start(router);
  await relearnt(lab, router);
}

export async function restart(lab, router) {
  const before = await status(lab, router);
  expect(await lab.bierctl(router, 'restart')).toMatchObject({ code: 0, stderr: '' });
  const after = await status(lab, router);
  expect(after).toMatchObject({ pid: before.pid, forwarding: true, relearning: false });
  expect(after.startedAt).not.toBe(before.startedAt);
}

/** Each stream is `[sender, ...receivers]`. Every receiver must get every datagram once, during each step. */
export async function expectNoLoss(streams, steps) {
  for (const [sender, ...receivers] of streams) await sender.reach(...receivers);
  for (const [name, step] of Object.entries(steps)) {
    const sent = streams.map(() => []);
    let isRunning = true;
    const sending = async () => {
      // Keep sending a little longer, so that the step's effects on other routers can show.
      for (let after = 0; isRunning || after++ < 50; await delay(GAP_MS)) {
        for (const [index, [sender]] of streams.entries()) sent[index].push(...(await sender.send()));
      }
    };
    await Promise.all([sending(), step().finally(() => (isRunning = false))]);
    for (const [index, [sender, ...receivers]] of streams.entries()) {
      await sender.reach(...receivers);
      for (const receiver of receivers) {
        const got = receiver.numbers(sender).filter((number) => number >= sent[index][0]);
        const distinct = new Set(got).size;
        const tally = { lost: sent[index].length - distinct, duplicated: got.length - distinct };
        expect(tally, `${name}: ${sender.group} at ${receiver.node}`).toEqual({ lost: 0, duplicated: 0 });
      }
    }
  }
}
