// A root exchanges what leaves know two VPNs by, while both carry the same (S,G).
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { checkpointsPath } from '../../../src/daemon/restart/checkpoints.js';
import { over, spread } from '../../support/lab/encapsulations.js';
import { startLab } from '../../support/lab/lab.js';
import { flowProblem, instanceIn, protocolFaults } from '../../support/lab/mvpn.js';

const GROUPS = ['232.4.4.4', 'ff3e::8000:4'];
const SITE = 'subnets: [10.9.9.0/24, 2001:db8:9::/64]';
const SITES = `
hosts: [red-source, blue-source, red-east, blue-east]
links:
  - { nodes: [head, red-source], instance: red, ${SITE} }
  - { nodes: [head, blue-source], instance: blue, ${SITE} }
  - { nodes: [east, red-east], instance: red }
  - { nodes: [east, blue-east], instance: blue }
  - [head, east]`;

// The reflector is off the path, so packets pass whatever happens to it.
const mvpnLab = ({ isRfc8296 }) => `
config:
  bgp: { as: 65000, neighbors: [{ address: 2001:db8::2, as: 65000 }] }
  instances:
    - { name: red, mvpn: { rd: 65000:1, route-targets: [65000:100] } }
    - { name: blue, mvpn: { rd: 65000:2, route-targets: [65000:200] } }
routers:
  head:
    config:
      bgp: { router-id: 192.0.2.1 }
      ${isRfc8296 ? 'instances: [{ name: red, label: 2000 }, { name: blue, label: 3000 }]' : ''}
  rr:
    config:
      bgp:
        router-id: 192.0.2.2
        neighbors:
          - { address: 2001:db8::1, as: 65000, route-reflector-client: true }
          - { address: 2001:db8::3, as: 65000, route-reflector-client: true }
  east: { config: { bgp: { router-id: 192.0.2.3 } } }
${SITES}
  - [east, rr]
`;

const STATIC_LAB = `
routers: [head, east]
${SITES}
flows:
${['red', 'blue'].flatMap((vpn) => GROUPS.map((group) => `  - { sender: ${vpn}-source, group: "${group}", receivers: [${vpn}-east] }`)).join('\n')}
`;

const exchange =
  (...keys) =>
  (config) => {
    const [red, blue] = [instanceIn(config, 'red'), instanceIn(config, 'blue')];
    for (const key of keys) [red[key], blue[key]] = [blue[key], red[key]];
  };

const identityKey = ({ isRfc8296 }) => (isRfc8296 ? 'label' : 'source-address');

/** Both VPNs send in both families, all through `steps`, and no datagram may reach the other's receivers. */
async function expectNoLeak(lab, steps) {
  const streams = [];
  for (const vpn of ['red', 'blue']) {
    for (const group of GROUPS) {
      const sender = await lab.sender(`${vpn}-source`, group);
      streams.push({ sender, receiver: await lab.receiver(`${vpn}-east`, group, { source: sender.source }) });
    }
  }
  const sendAll = (count) => Promise.all(streams.map(({ sender }) => sender.send(count)));
  const reachAll = async () => {
    for (const { sender, receiver } of streams) await sender.reach(receiver);
  };
  await reachAll();
  for (const [name, step] of Object.entries(steps)) {
    let isOver = false;
    const sending = async () => {
      while (!isOver) await Promise.all([sendAll(1), delay(4)]);
    };
    const stepping = step(() => sendAll(50), streams).then(reachAll);
    await Promise.all([sending(), stepping.finally(() => (isOver = true))]);
    const strays = streams.map(
      ({ sender, receiver }) => receiver.numbers().length - receiver.numbers(sender).length,
    );
    expect(strays, name).toEqual([0, 0, 0, 0]);
  }
}

async function editWhileDown(lab, signal, edit) {
  await lab.stop('head', signal);
  lab.editConfig('head', edit);
  await lab.start('head');
}

test.for(spread('g-bier', 'mpls'))(
  'over $encapsulation, MVPNs stay apart through an exchange that the leaf does not hear of',
  { timeout: 300_000 },
  async (row) => {
    const lab = await startLab(over(row, mvpnLab(row)));
    const identities = exchange(identityKey(row));
    const withoutReflector = (change) => async (burst) => {
      process.kill(lab.pid('rr'), 'SIGSTOP');
      try {
        await change();
        await burst();
      } finally {
        process.kill(lab.pid('rr'), 'SIGCONT');
      }
    };
    const reload = async (edit) => {
      await lab.reload('head', edit);
      const channel = { source: '10.9.9.2', group: GROUPS[0] };
      await flowProblem(lab, 'head', channel).toMatch(/^withheld from \S+ until it confirms the new /);
    };
    await expectNoLeak(lab, {
      'a reload': withoutReflector(() => reload(identities)),
      'new names at the leaf': () => lab.reload('east', exchange('name')),
      'new targets and ports at the root': withoutReflector(() =>
        lab.reload('head', exchange('mvpn', 'interfaces')),
      ),
      "a BFR-id that is the leaf's": async () => {
        const setBfrId = (bfrId) =>
          lab.reload('head', ({ bier }) => (bier['sub-domains'][0]['bfr-id'] = bfrId));
        await setBfrId(3);
        const withheld = { problem: expect.stringMatching(/^withheld until this router may use its BFR-id/) };
        await expect.poll(() => lab.show('head', 'mvpn')).toMatchObject([withheld, withheld]);
        await expect.poll(() => lab.show('east', 'mvpn')).toMatchObject([{ members: [] }, { members: [] }]);
        await setBfrId(1);
      },
      'a reload while relearning': withoutReflector(async () => {
        await editWhileDown(lab, 'SIGKILL', () => undefined);
        await lab.reload('head', identities);
      }),
      'a kill': withoutReflector(() => editWhileDown(lab, 'SIGKILL', identities)),
      'a stop that loses the state': withoutReflector(() =>
        editWhileDown(lab, 'SIGTERM', (config) => {
          rmSync(checkpointsPath(lab.paths('head').stateDir));
          identities(config);
        }),
      ),
    });
    expect(await protocolFaults(lab, ['head', 'rr', 'east'])).toEqual([]);
  },
);

test.for(spread('bierv6', 'ethernet'))(
  'over $encapsulation, static flows take an exchange only in safe steps',
  async (row) => {
    const lab = await startLab(over(row, STATIC_LAB));
    const identities = exchange(identityKey(row));
    const path = lab.paths('head').config;
    const takeSafeSteps = async () => {
      const file = readFileSync(path);
      await lab.reload('head', ({ instances }) => instances.forEach((each) => delete each['static-flows']));
      await lab.reload('east', exchange(row.isRfc8296 ? 'label' : 'static-roots'));
      writeFileSync(path, file);
      await lab.reload('head');
    };
    const afterStart = (signal) => async (burst) => {
      await editWhileDown(lab, signal, identities);
      const problems = (await lab.show('head', 'flows')).map(({ problem }) => problem);
      expect(problems).toEqual(
        Array(4).fill(expect.stringMatching(/^withheld: other routers may still take .* 1\. reload/)),
      );
      await burst();
      await takeSafeSteps();
    };
    await expectNoLeak(lab, {
      'a reload': async (_, streams) => {
        lab.editConfig('head', identities);
        for (const command of ['reload', 'restart']) {
          const { code, stderr } = await lab.bierctl('head', command);
          expect([code, stderr]).toEqual([
            1,
            expect.stringMatching(/instance red: .* for instance blue\. .* 1\. reload/),
          ]);
        }
        for (const { sender, receiver } of streams) await sender.reach(receiver);
        await takeSafeSteps();
      },
      'a kill': afterStart('SIGKILL'),
      'a stop': afterStart('SIGTERM'),
    });
    expect(lab.log('head')).toMatch(/"instance":"red","problem":"withheld: .*sends nothing into the domain/);
  },
);
