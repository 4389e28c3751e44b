import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pino } from 'pino';
import { expect, it, onTestFinished } from 'vitest';
import { z } from 'zod';
import { stream } from '../../../src/control/client.js';
import { listenForCommands } from '../../../src/control/server.js';
import { streamOf, untilStopped } from '../../../src/control/stream.js';
import { OperatorError } from '../../../src/util/errors.js';

async function serve(generator) {
  const stateDir = mkdtempSync(join(tmpdir(), 'bierd-test-'));
  const stopped = new AbortController();
  const open = streamOf(z.strictObject({ text: z.string() }), (_, args, signal) => generator(args, signal));
  const handlers = {
    answer: () => null,
    stream: (_, args, signal) => untilStopped(stopped.signal, signal, (either) => open(null, args, either)),
  };
  const server = await listenForCommands(stateDir, handlers, pino({ enabled: false }, { write() {} }));
  onTestFinished(() => {
    server.close();
    rmSync(stateDir, { recursive: true });
  });
  return { stopped, open: (args, signal = undefined) => stream(stateDir, 'test', args, signal) };
}

async function* untilAborted({ text }, signal) {
  const aborted = once(signal, 'abort');
  yield text;
  await aborted;
  yield 'summary';
}

it('gives the last items to a client that asks to finish', async () => {
  const finish = new AbortController();
  const items = [];
  for await (const item of (await serve(untilAborted)).open({ text: 'a\nb\u2028' }, finish.signal)) {
    items.push(item);
    finish.abort();
  }
  expect(items).toEqual(['a\nb\u2028', 'summary']);
});

it('refuses wrong arguments, and ends with an error when the daemon stops', async () => {
  const { open, stopped } = await serve(untilAborted);
  await expect(open({ text: 1 }).next()).rejects.toThrow(/^text: /);
  await expect(open({ text: 'x'.repeat(5000) }).next()).rejects.toThrow('at most');
  const items = open({ text: 'a' });
  await items.next();
  stopped.abort(new OperatorError('stopping'));
  await items.next();
  await expect(items.next()).rejects.toThrow('stopping');
});

it('produces no faster than the client reads, and stops when it leaves', async () => {
  let [made, ended] = [0, false];
  const { open } = await serve(async function* ({ text }) {
    try {
      for (; made < 10_000; made++) yield await Promise.resolve(text.repeat(10_000));
    } finally {
      ended = true;
    }
  });
  const items = open({ text: 'a' });
  await items.next();
  await items.return();
  await expect.poll(() => ended).toBe(true);
  expect(made).toBeLessThan(1000);
});
