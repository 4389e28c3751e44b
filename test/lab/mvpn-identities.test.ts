// A root swaps what leaves know two VPNs by, while both carry the same (S,G).
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { ENCAPSULATIONS, over } from '../support/encapsulations.js';
import { exampleLab, startLab } from '../support/lab.js';
import { instanceIn, protocolFaults } from '../support/mvpn-lab.js';
import { killAndStart, status } from '../support/restart.js';

const GROUP = '232.4.4.4';

const swapOf = (key) => (config) => {
  const [red, blue] = [instanceIn(config, 'red'), instanceIn(config, 'blue')];
  [red[key], blue[key]] = [blue[key], red[key]];
};

const WAYS = {
  'in a reload': (lab, swap) => lab.reload('head', swap),
  'between a kill and a start': (lab, swap) => killAndStart(lab, 'head', () => lab.editConfig('head', swap)),
  'in a reload while relearning': async (lab, swap) => {
    // Without its reflector the root cannot finish relearning.
    process.kill(lab.pid('rr'), 'SIGSTOP');
    try {
      await lab.kill('head');
      await lab.start('head');
      await lab.reload('head', swap);
      expect(await status(lab, 'head')).toMatchObject({ relearning: true });
    } finally {
      process.kill(lab.pid('rr'), 'SIGCONT');
    }
  },
};

function labWith(key) {
  if (key !== 'label') return exampleLab('mvpn-g-bier');
  const mpls = ENCAPSULATIONS.find(({ encapsulation }) => encapsulation === 'mpls');
  const labels = 'instances: [{ name: red, label: 2000 }, { name: blue, label: 3000 }]';
  return over(mpls, exampleLab('mvpn-bierv6')).replace('head: { config: { ', `$&${labels}, `);
}

test.for([
  ['source-address', 'in a reload'],
  ['source-address', 'in a reload while relearning'],
  ['source-address', 'between a kill and a start'],
  ['label', 'between a kill and a start'],
])('VPNs stay apart while their %s is swapped %s', async ([key, way]) => {
  const lab = await startLab(labWith(key));
  const vpns = [];
  for (const vpn of ['red', 'blue']) {
    const sender = await lab.sender(`${vpn}-source`, GROUP);
    const join = (leaf) => lab.receiver(`${vpn}-${leaf}`, GROUP, { source: sender.source });
    vpns.push({ sender, receivers: [await join('east'), await join('west')] });
  }
  const reachAll = async () => {
    for (const { sender, receivers } of vpns) await sender.reach(...receivers);
  };
  await reachAll();

  let isOver = false;
  const sending = async () => {
    while (!isOver) await Promise.all([...vpns.map(({ sender }) => sender.send()), delay(2)]);
  };
  const swapping = WAYS[way](lab, swapOf(key)).then(reachAll);
  await Promise.all([sending(), swapping.finally(() => (isOver = true))]);
  const strays = vpns.flatMap(({ receivers }, index) =>
    receivers.flatMap((receiver) => receiver.numbers(vpns[1 - index].sender)),
  );
  expect(strays).toHaveLength(0);
  expect(await protocolFaults(lab, ['head', 'rr', 'east', 'west'])).toEqual([]);
});
