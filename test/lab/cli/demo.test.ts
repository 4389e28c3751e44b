import { existsSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { request } from '../../../src/control/client.js';
import { DEMO_SCRIPT, runDemo } from '../../../src/lab/demo/demo.js';
import { judge } from '../../../src/lab/demo/verdict.js';
import { existingLabs, nodePaths } from '../../../src/lab/places.js';
import { parseLab } from '../../../src/lab/plan.js';
import { uniqueLabName } from '../../support/lab/lab.js';
import { bierctl, remainsOf, startBierctl } from '../../support/lab/cli.js';

const CONCEPTS = readFileSync('docs/start/concepts.md', 'utf8');
const PICTURE = readFileSync('docs/images/concepts.svg', 'utf8');

const bitsOf = (number) => number.toString(2).padStart(5, '0');
/** The rows of the page's forwarding tables. */
const STEPS = [
  ...CONCEPTS.matchAll(/^\| (\w) \| `(\d+)` \| (\w) \| `(\d+)` \| `(\d+)` \| `(\d+)` \|$/gm),
].map(([, router, bitString, neighbor, fbm, copy, left]) => ({
  router,
  bitString,
  neighbor,
  fbm,
  copy,
  left,
}));

/** Compares the F-BMs and the listings of the concepts page with the routers of a running demo. */
async function expectTablesOfConcepts(lab) {
  const biftOf = async (router) =>
    (await request(nodePaths(lab, router).stateDir, 'show bift')).map(
      ({ fbm, name }) => `${bitsOf(BigInt(`0x${fbm}`))} ${name}`,
    );
  for (const router of ['A', 'B', 'C']) {
    const [box] = new RegExp(`id="bift-${router}"[^]*?</g>`).exec(PICTURE);
    await expect.poll(() => biftOf(router)).toEqual(box.match(/[01]{5} \w/g));
  }
  for (const { router, neighbor, fbm } of STEPS) expect(await biftOf(router)).toContain(`${fbm} ${neighbor}`);

  const withoutCounts = (table) => table.replace(/ +\d+ +\d+$/gm, '');
  for (const what of ['routes', 'bift']) {
    const [, listing] = new RegExp(`\\$ bierctl show ${what}\n([^\`]*)`).exec(CONCEPTS);
    const show = () => bierctl('--state-dir', nodePaths(lab, 'B').stateDir, 'show', what);
    await expect.poll(async () => withoutCounts((await show()).stdout)).toBe(withoutCounts(listing));
  }
}

/** Compares the BitStrings of the concepts page with those that the demo captured. */
function expectBitStringsOfConcepts(drawing) {
  const captured = new Set(
    [...drawing.matchAll(/((?:[01] ){5}) +(\w)$/gm)].map(
      ([, bits, to]) => `${bits.replaceAll(' ', '')} to ${to}`,
    ),
  );
  expect(new Set(STEPS.map(({ copy, neighbor }) => `${copy} to ${neighbor}`))).toEqual(captured);
  expect(new Set(PICTURE.match(/[01]{5} to \w/g))).toEqual(captured);
  for (const step of STEPS) {
    const [bitString, fbm] = [step.bitString, step.fbm].map((bits) => parseInt(bits, 2));
    expect(step).toMatchObject({ copy: bitsOf(bitString & fbm), left: bitsOf(bitString & ~fbm) });
  }
}

test('the demo draws the BitString of every link as the manual has it, and removes its lab', async () => {
  const demo = startBierctl(['demo']);
  const lab = `demo-${demo.pid}`;
  // The demo is paused once it has started its last router, so that the lab stays while the tables are read.
  await expect.poll(() => existsSync(nodePaths(lab, 'F').pid), { interval: 5 }).toBe(true);
  demo.kill('SIGSTOP');
  try {
    await expectTablesOfConcepts(lab);
  } finally {
    demo.kill('SIGCONT');
  }

  const { code, stdout, stderr } = await demo.outcome;
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  expect(stdout).toContain(`
                                           Packets  BitString   Sent to
  source                  sender                    A F E D C
  └─ A                    ingress              100  plain IPv4  232.1.1.1
     └─ B                 transit              100  0 0 1 1 1   B
        └─ G              non-BIER router      100  0 0 0 1 1   C
           │                                   100  0 0 1 0 0   E
           ├─ C           bud                  100  0 0 0 1 1   C
           │  ├─ tv-c     receiver             100  plain IPv4  232.1.1.1
           │  ├─ D        leaf                 100  0 0 0 1 0   D
           │  │  └─ tv-d  receiver             100  plain IPv4  232.1.1.1
           │  └─ F        idle                   0
           │     └─ tv-f  has not joined         0
           └─ E           leaf                 100  0 0 1 0 0   E
              └─ tv-e     receiver             100  plain IPv4  232.1.1.1

  ✓ tv-c  joined, and got 100 of 100: each exactly once
  ✓ tv-d  joined, and got 100 of 100: each exactly once
  ✓ tv-e  joined, and got 100 of 100: each exactly once
  ✓ tv-f  did not join, and its link carried nothing
`);
  expectBitStringsOfConcepts(stdout);
  expect(remainsOf(lab)).toEqual([]);
});

test('Ctrl-C while the demo builds its lab leaves nothing', async () => {
  const demo = startBierctl(['demo']);
  await expect.poll(existingLabs, { interval: 5 }).toContain(`demo-${demo.pid}`);
  process.kill(-demo.pid, 'SIGINT');
  expect((await demo.outcome).code).toBe(130);
  expect(remainsOf(`demo-${demo.pid}`)).toEqual([]);
});

test('another network gives another drawing, and a stray copy fails', async () => {
  const text = `
routers: { x: { bfr-id: 1 }, y: { bfr-id: 3 } }
hosts: [source, tv, bystander]
links:
  - { nodes: [x, source], capture: true }
  - { nodes: [x, y], capture: true }
  - { nodes: [y, tv], capture: true }
  - { nodes: [y, bystander], capture: true }
flows: { sender: source, group: 232.1.1.1, receivers: [tv, bystander] }
`;
  let printed = '';
  const output = { print: (line) => (printed += line), hasColor: false };
  const script = { ...DEMO_SCRIPT, viewers: ['tv'], count: 7 };
  expect(await runDemo(parseLab(text, 'lab.yaml', uniqueLabName()), script, output)).toBe(false);
  expect(printed).toMatch(/y - x\n.*\n.*y +leaf +7 +1 0 0 +y\n/);
  expect(printed).toMatch(/✗ bystander +did not join, but its link carried 7/);
});

test.each([
  [[3, 1, 2], true],
  [[1, 2], false],
  [[1, 2, 2], false],
  [[1, 2, 3, 3], false],
  [[1, 2, NaN], false],
])('of three datagrams, %j is exact: %s', (numbers, isExact) => {
  const trial = { script: { count: 3 }, crossings: [], received: new Map([['tv', numbers]]) };
  expect(judge({ hosts: [{ name: 'tv' }] }, trial)).toMatchObject([{ host: 'tv', isExact }]);
});
