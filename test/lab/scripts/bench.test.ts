// That the benchmark runs and reports. How fast anything is belongs to `make bench`.
import { execFile } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';

const bench = (...flags) => promisify(execFile)(process.execPath, ['dist/scripts/bench/main.js', ...flags]);

async function results(flags) {
  const directory = mkdtempSync(join(tmpdir(), 'bierd-test-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const output = join(directory, 'bench.json');
  const { stdout } = await bench(...flags.split(' '), '--output', output);
  return { stdout, ...JSON.parse(readFileSync(output, 'utf8')) };
}

test('a failure is measured at a receiver', async () => {
  const { stdout, failover } = await results('--sections failover --scenarios alternate --failures 1');
  expect(stdout).toContain('carrier loss');
  expect(failover).toMatchObject([
    { scenario: 'alternate', fault: 'carrier loss', duplicated: 0 },
    { scenario: 'alternate', fault: 'silent', duplicated: 0 },
  ]);
  // Nothing can move before BFD has missed its packets.
  expect(failover[1].lostMs).toBeGreaterThan(0);
});

test('every contender delivers the right frames, and gets a rate', async () => {
  const { stdout, transit } = await results('--sections transit --fan-outs 1,8 --runs 1 --seconds 0.05');
  expect(stdout).toContain('bierd/ceiling');
  expect(transit.map(({ fanOut }) => fanOut)).toEqual([1, 8]);
  for (const row of transit) {
    for (const name of ['bierd', 'ceiling', 'touch', 'tc', 'bridge']) expect(row[name]).toBeGreaterThan(0);
  }
});

test('each condition of real NICs gets a ratio, with the hooks that it ran on', async () => {
  const { stdout, nics } = await results('--sections nics --fan-outs 2 --runs 1 --seconds 0.05');
  expect(stdout).toContain('MTU 9000 against 1800');
  const rows = Object.fromEntries(nics.map((row) => [row.case, row]));
  expect(Object.keys(rows).join(' ')).toBe(
    'jumbo tc-port ingress-flows egress-flows bierd-cores ceiling-cores tc one-port vlans ceiling',
  );
  for (const row of nics) {
    // Not every kernel can spread a queue.
    if (row.case === 'bierd-cores' && row.refusal) continue;
    expect(row.ratio.median, row.case).toBeGreaterThan(0);
  }
  expect(rows['tc-port'].lane.hooks.bridge1).toBe('tc');
  expect(rows.tc.lane.hooks.port1).toBe('tc');
  expect(rows.vlans.lane.hooks.port1).toBe('xdp');
}, 180_000);

test('BMLD and MVPN are timed until every flow is forwarded', async () => {
  const { bmld, mvpn } = await results('--sections bmld,mvpn --sizes 0.002 --repeats 1');
  const rows = [...bmld, ...mvpn];
  expect(rows.map(({ name }) => name)).toEqual([
    '256 listeners, 2 groups each',
    'root, 200 flows',
    'leaf, 200 flows',
  ]);
  for (const { seconds } of rows) expect(seconds.median).toBeGreaterThan(0);
});

test('an LSP is timed until packets take the new paths, beside the SPF of FRR', async () => {
  const { isis } = await results('--sections isis --routers 20 --repeats 1 --changes 1');
  expect(isis).toMatchObject([{ routers: 20, links: 80 }]);
  const [{ moved, ms, spfMs, frrSpfMs, loadStallMs }] = isis;
  expect(moved).toBeGreaterThan(0);
  for (const { median } of [spfMs, frrSpfMs, loadStallMs]) expect(median).toBeGreaterThan(0);
  expect(ms.median).toBeGreaterThan(spfMs.median);
});

test('an idle router is timed from its start to its first packet', async () => {
  const { idle } = await results('--sections idle --repeats 1 --idle-seconds 0.1');
  expect(idle.map(({ underlay }) => underlay)).toEqual(['static', 'isis']);
  for (const { startSeconds, megabytes, cpuPercent } of idle) {
    expect(startSeconds.median).toBeGreaterThan(0);
    expect(megabytes.median).toBeGreaterThan(10);
    expect(cpuPercent.values).toEqual([expect.any(Number)]);
  }
});

test('a fan-out beyond the ports is refused', async () => {
  await expect(bench('--fan-outs', '17')).rejects.toThrow('from 1 to 16');
});
