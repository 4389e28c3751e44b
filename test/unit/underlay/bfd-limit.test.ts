import { expect, test } from 'vitest';
import { BfdService } from '../../../src/daemon/services/bfd.js';
import { MAX_SESSIONS } from '../../../src/underlay/bfd/bfd.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

test('a BFD session that the limit refused starts once there is room', () => {
  const clock = new VirtualClock();
  const interfaces = { ifindexes: () => new Map([['lan', 2]]), onChanged() {} };
  const service = new BfdService({ clock, interfaces });
  let running;
  service.thread = { configure: (targets) => (running = targets.map(({ peer }) => peer)) };
  const [first, late] = ['isis', 'pim'].map((protocol) => service.monitor({ protocol, interface: 'lan' }));
  const peers = Array.from({ length: MAX_SESSIONS }, (_, index) => ({ peer: `fe80::1:${index}` }));
  first.watch(peers);
  late.watch([{ peer: 'fe80::2' }]);
  clock.advance(1);
  expect(running).not.toContain('fe80::2');
  first.watch(peers.slice(1));
  clock.advance(1);
  expect(running).toContain('fe80::2');
});
