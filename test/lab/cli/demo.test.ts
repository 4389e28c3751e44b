import { expect, test } from 'vitest';
import { DEMO_SCRIPT, runDemo } from '../../../src/lab/demo/demo.js';
import { judge } from '../../../src/lab/demo/verdict.js';
import { existingLabs } from '../../../src/lab/places.js';
import { parseLab } from '../../../src/lab/plan.js';
import { uniqueLabName } from '../../support/lab/lab.js';
import { remainsOf, startBierctl } from '../../support/lab/cli.js';

test('the demo draws the BitString of every link, and removes its lab', async () => {
  const demo = startBierctl(['demo']);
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
  expect(remainsOf(`demo-${demo.pid}`)).toEqual([]);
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
