import { describe, expect, it } from 'vitest';
import { rendezvousPointOf } from '../../../src/overlay/group-ranges.js';
import { expectProblem, parse, withInstances } from '../../support/config.js';

const file = (keys) => withInstances(`name: public, interfaces: [a, b], pim: { ${keys} }`);
const pimOf = (keys) => parse(file(keys)).instances[0].pim;

describe('the pim section', () => {
  it('runs on every interface with the defaults of RFC 7761', () => {
    expect(pimOf('')).toEqual({
      interfaces: ['a', 'b'].map((name) => ({ name, drPriority: 1, helloInterval: 30_000 })),
      joinPruneInterval: 60_000,
      rendezvousPoints: [],
    });
  });

  it("lets an interface override the instance's values", () => {
    expect(
      pimOf('dr-priority: 5, hello-interval: 2s, interfaces: [{ name: b, dr-priority: 0 }]').interfaces,
    ).toEqual([{ name: 'b', drPriority: 0, helloInterval: 2000 }]);
  });

  it('gives a group the RP with the longest range of its family', () => {
    const pim = pimOf(
      'rendezvous-points: [{ address: 192.0.2.2, groups: 239.1.0.0/16 }, { address: 192.0.2.1 }]',
    );
    const rps = ['239.1.1.1', '239.2.1.1', 'ff05::1'].map((group) => rendezvousPointOf(pim, group)?.address);
    expect(rps).toEqual(['192.0.2.2', '192.0.2.1', undefined]);
  });

  it.each([
    [
      'interfaces: [{ ▸name: c }]',
      'interfaces[0].name: "c" is not in this instance; name one of its interfaces',
    ],
    [
      'rendezvous-points: [{ address: 192.0.2.1, groups: [▸ff05::/16] }]',
      'rendezvous-points[0].groups[0]: ff05::/16 is not a range of IPv4 groups; write one within 224.0.0.0/4',
    ],
    [
      'rendezvous-points: [{ address: 192.0.2.1, groups: [▸224.0.0.0/3] }]',
      'rendezvous-points[0].groups[0]: 224.0.0.0/3 is not a range of IPv4 groups; write one within 224.0.0.0/4',
    ],
    [
      'rendezvous-points: [{ address: 192.0.2.1 }, { ▸address: 192.0.2.2 }]',
      'rendezvous-points[1].address: 224.0.0.0/4 is already used at instances[0].pim.rendezvous-points[0].address; ' +
        'give each range of groups one RP',
    ],
  ])('refuses %s', (keys, message) => expectProblem(file(keys), `instances[0].pim.${message}`));
});
