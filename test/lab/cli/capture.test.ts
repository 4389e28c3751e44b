// bierctl capture on a real router, read back by bierctl decode and by tshark.
import { once } from 'node:events';
import { readFileSync, statSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { stream } from '../../../src/control/client.js';
import { bierFrame, decodeFile, jsonLines, temporaryFile, tsharkFields } from '../../support/decode.js';
import { sharedLab } from '../../support/lab/lab.js';
import { startBierctl } from '../../support/lab/cli.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const [GROUP, OTHER_GROUP] = ['232.1.1.1', '232.1.1.2'];
const lab = sharedLab(`
underlay: static
routers: [a, b]
hosts: [source, viewer]
links: [[a, b], [a, source], [b, viewer]]
flows:
  - { sender: source, group: ${GROUP}, receivers: [viewer] }
  - { sender: source, group: ${OTHER_GROUP}, receivers: [viewer] }
`);
const portTowards = (node) => lab.attachment('a', node).port.interface;
const captureCommand = (...args) =>
  startBierctl(['--state-dir', lab.paths('a').stateDir, 'capture', ...args]);
const captureStream = (args, signal?) => stream(lab.paths('a').stateDir, 'capture', args, signal);

/** Resolves once router a captures. */
async function started(child) {
  onTestFinished(() => child.kill() && child.outcome);
  const [message] = await once(child.stderr, 'data');
  expect(String(message)).toMatch(/^Capturing on/);
  return child;
}

test('a flow is recorded as it comes in and goes out, and is still delivered', async () => {
  const file = `${temporaryFile('')}.pcapng`;
  const [sender, other] = [await lab.sender('source', GROUP), await lab.sender('source', OTHER_GROUP)];
  const receiver = await lab.receiver('viewer', GROUP);
  const { outcome } = await started(captureCommand('--group', GROUP, '-c', '4', '-w', file));
  await other.send(3);
  await expectDelivery(sender, [receiver]);
  expect(await outcome).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('captured: 4. Missed, as they came too fast: 0.'),
  });
  expect(statSync(file).mode & 0o777).toBe(0o600);

  const frames = await decodeFile(readFileSync(file));
  const { bfrId } = lab.router('b').subDomains[0];
  const seen = frames.map((frame) => [
    frame.interface,
    frame.direction,
    frame.bier?.bfrIds,
    frame.ipv4.destination,
    frame.error,
  ]);
  const kinds = [
    [portTowards('source'), 'in', undefined, GROUP, undefined],
    [portTowards('b'), 'out', [bfrId], GROUP, undefined],
  ];
  expect([...new Set(seen.map(String))]).toEqual(kinds.map(String));
  expect(Math.abs(Date.parse(frames[0].time) - Date.now())).toBeLessThan(120_000);
  expect(
    await tsharkFields(file, ['frame.interface_name', 'frame.packet_flags_direction', 'bier.bfr_id']),
  ).toEqual(
    frames.map(({ interface: name, direction }) => ({
      'frame.interface_name': [name],
      'frame.packet_flags_direction': [direction === 'in' ? '0x00000001' : '0x00000002'],
      'bier.bfr_id': direction === 'in' ? undefined : [String(bfrId)],
    })),
  );
});

test('drops reach a pipe at once with their reasons, and Ctrl-C ends the capture', async () => {
  const decode = startBierctl(['decode', '-', '--json']);
  const capture = captureCommand('--drops', '-i', portTowards('source'), '--group', GROUP, '-s', '60');
  capture.stdout.pipe(decode.stdin);
  await started(capture);
  await (await lab.sender('source', GROUP)).send(3);
  await (await lab.sender('source', GROUP, { ttl: 1 })).send(1, 200);
  await once(decode.stdout, 'data');
  (await lab.packetSocket('source')).send(bierFrame('bierv6', [2]));
  await once(decode.stdout, 'data');
  capture.kill('SIGINT');
  expect(await capture.outcome).toMatchObject({ code: 0 });
  expect(jsonLines((await decode.outcome).stdout)).toMatchObject([
    {
      comments: ['problem: payload-ttl-expired'],
      ipv4: { ttl: 1 },
      error: 'cut: 60 of 242 bytes were captured',
    },
    { comments: ['dropped: access-bier-blocked'] },
  ]);
});

test('one capture runs at a time, and a client that leaves ends its own', async () => {
  const first = captureStream({});
  await first.next();
  const file = temporaryFile('an earlier capture');
  expect(await captureCommand('-w', file).outcome).toMatchObject({
    code: 1,
    stderr: 'another capture is running; end it first\n',
  });
  expect(readFileSync(file, 'utf8')).toBe('an earlier capture');
  await first.return(undefined);
  const lastKind = async () => {
    const finish = new AbortController();
    for await (const { kind } of captureStream({}, finish.signal)) {
      if (kind === 'ended') return kind;
      finish.abort();
    }
  };
  await expect.poll(lastKind).toBe('ended');
});

test('a client that does not read misses frames, and is told how many', async () => {
  const [sender, finish] = [await lab.sender('source', GROUP), new AbortController()];
  const items = captureStream({ group: GROUP, direction: 'in' }, finish.signal);
  await items.next();
  const sent = (await sender.send(20_000, 1400)).length;
  finish.abort();
  const rest = [];
  for await (const item of items) rest.push(item);
  const { captured, missed } = rest.pop();
  expect(rest.flatMap(({ frames }) => frames)).toHaveLength(captured);
  expect(missed).toBeGreaterThan(0);
  expect(captured + missed).toBeLessThanOrEqual(sent);
});

test.each([
  [{ ports: ['nope0'] }, 'nope0 is not a port'],
  [{ group: '192.0.2.1' }, 'group: write a multicast address'],
  [{ source: 'host' }, 'source: write an IPv4 or IPv6 address'],
  [{ source: '2001:db8::1', group: GROUP }, 'different families'],
  [{ problemsOnly: true, direction: 'out' }, 'incoming frames'],
])('%o is refused', async (args, reason) => {
  await expect(captureStream(args).next()).rejects.toThrow(reason);
});
