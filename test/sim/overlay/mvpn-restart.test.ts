import { expect, test } from 'vitest';
import { MvpnNetwork, outerSourceOf } from '../../support/sim/mvpn.js';

const [S, G] = ['10.1.1.1', '232.1.1.1'];

test('a restarted leaf withdraws no join while it plans groups that need no route', () => {
  const network = new MvpnNetwork();
  const root = network.pe(1, { red: {} });
  root.setSources('red', ['10.1.1.0/24']);
  network.pe(2, { red: {} }).join('red', S, G);
  network.run();
  expect(root.flow('red', S, G).bfrIds).toEqual([2]);
  const writes = root.flowWrites;

  const leaf = network.restart(2, { red: {} });
  leaf.setSources('red', ['10.2.2.0/24']);
  for (let n = 0; n < 5000; n++) leaf.join('red', '10.2.2.2', `232.2.${n >> 8}.${n & 255}`);
  leaf.join('red', S, G);
  network.clock.msPerReading = 0.25;
  network.run(30_000);
  expect(leaf.flow('red', S, G).root).toBe(outerSourceOf('red', 1));
  expect([root.flow('red', S, G).bfrIds, root.flowWrites]).toEqual([[2], writes]);
});
