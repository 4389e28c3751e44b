// Damaged and oversized commands on the control socket of a real daemon.
import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { MAX_REQUEST_BYTES, SOCKET_NAME } from '../../src/control/protocol.js';
import { jsonLines } from '../support/decode.js';
import { sharedLab } from '../support/lab/lab.js';
import { fuzz } from '../support/fuzz/harness.js';
import { damageText } from '../support/fuzz/mutate.js';

const lab = sharedLab(`
routers: [a]
hosts: [source, viewer]
links: [[a, source], [a, viewer]]
flows: [{ sender: source, group: 232.1.1.1, receivers: [viewer] }]
`);

const PROBES = { targets: '1,5-9', subDomain: 1, bsl: 256, entropy: 7, size: 200, timeoutMs: 10, maxTtl: 3 };
const COMMANDS = [
  'status',
  'show isis database',
  `show topology ${JSON.stringify({ subDomain: 1, to: '1-3' })}`,
  `show topology ${JSON.stringify({ flow: '10.0.1.2,232.1.1.1', instance: 'public' })}`,
  `stream ping ${JSON.stringify({ ...PROBES, count: 1, intervalMs: 2 })}`,
  `stream trace ${JSON.stringify(PROBES)}`,
  // Its port is refused after the other checks, since starting a capture is slow.
  `stream capture ${JSON.stringify({ ports: ['none'], source: '10.0.1.2', group: '232.1.1.1', oneIn: 2, count: 1 })}`,
].map((command) => Buffer.from(command));

const openSocket = () => connect(join(lab.paths('a').stateDir, SOCKET_NAME));

async function feed(command) {
  const lines = jsonLines(await text(openSocket().end(Buffer.concat([command, Buffer.from('\n')]))));
  expect(Object.keys(lines.at(-1)).join()).toMatch(/^(result|end|error)$/);
  // Only an error that the daemon did not expect is logged.
  expect(lab.log('a')).not.toMatch(/a control command failed|please report/);
  return !('error' in lines.at(-1));
}

fuzz([
  {
    name: 'control socket',
    inputs: 300,
    damage: damageText,
    isAsync: true,
    start: () => ({ seeds: COMMANDS, feed }),
  },
]);

test('an oversized command is refused before its end, and its sender is cut off', async () => {
  const socket = openSocket().on('error', () => undefined);
  socket.allowHalfOpen = true;
  socket.write(Buffer.alloc(MAX_REQUEST_BYTES, 'x'));
  expect(String(await once(socket, 'data'))).toContain('a command may be at most');
  await expect.poll(() => (socket.write(Buffer.alloc(1 << 18)), socket.destroyed)).toBe(true);
});

test('a client that ends without a whole command is told so', async () => {
  expect(await text(openSocket().end('status'))).toContain('must end with a newline');
});
