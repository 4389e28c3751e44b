// Two routers are given one BFR-id.
import { describe, expect, test } from 'vitest';
import { BfrIds } from '../../../src/rib/bfr-ids.js';
import { chain, netOf } from '../../support/sim/isis.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

const RIVAL = { arbitrates: true, subDomain: { 'bfr-id': 7 } };

const stateOf = (router) => router.bfrIds.status()[0].state;
const holderAt = (router) => router.routing.underlay.tables[0].routes.find(({ bfrId }) => bfrId === 7)?.name;
const setUp = (link, up) => link.ports.forEach((port) => port.set({ up }));

/** The values that `read` takes on, in order. */
function watch(network, ms, read) {
  const seen = [read()];
  for (let time = 0; time < ms; time += 5) {
    network.advance(5);
    if (read() !== seen.at(-1)) seen.push(read());
  }
  return seen;
}

function startAllBut(network, late) {
  for (const router of network.routers) if (router !== late) router.start();
  network.advance(10_000);
}

describe.each(['point-to-point', 'broadcast'])('on %s links', (kind) => {
  describe.each([
    ['lower', 0, 2],
    ['higher', 2, 0],
  ])('a newcomer with the %s system id', (_, first, second) => {
    const setting = () => {
      const { network, routers, links } = chain([{ ...RIVAL }, {}, { ...RIVAL }], { network: kind });
      const [newcomer, watcher, holder] = [routers[first], routers[1], routers[second]];
      const look = () => `${holderAt(watcher)}, ${stateOf(holder)}`;
      return {
        network,
        newcomer,
        holder,
        look,
        link: links[first / 2],
        held: `r${holder.number}, in-effect`,
      };
    };

    test('never has the BFR-id', () => {
      const { network, newcomer, look, held } = setting();
      startAllBut(network, newcomer);
      newcomer.start();
      expect(watch(network, 3000, () => `${look()}, ${stateOf(newcomer)}`)).toEqual([
        `${held}, checking`,
        `${held}, withheld`,
      ]);
    });

    test('that started alone gives it up unnoticed', () => {
      const { network, newcomer, look, link, held } = setting();
      setUp(link, false);
      network.start(100_000);
      expect(stateOf(newcomer)).toBe('in-effect');
      setUp(link, true);
      expect(watch(network, 3000, look)).toEqual([held]);
      expect(stateOf(newcomer)).toBe('withheld');
    });

    test('that was cut off for a while does so too', () => {
      const { network, newcomer, look, link, held } = setting();
      startAllBut(network, newcomer);
      newcomer.start();
      network.advance(3000);
      setUp(link, false);
      network.advance(10_000);
      setUp(link, true);
      expect(watch(network, 3000, look)).toEqual([held]);
      expect(stateOf(newcomer)).toBe('withheld');
    });

    test('that had it before a crash does not revive its old LSP', () => {
      const { network, newcomer, holder, look, held } = setting();
      startAllBut(network, holder);
      holder.start();
      network.advance(3000);
      newcomer.crash();
      network.advance(40_000);
      newcomer.start();
      expect(watch(network, 3000, look)).toEqual([held]);
    });
  });

  test('a newcomer that is the only way to the holder leaves the BFR-id to it', () => {
    const { network, routers, links } = chain([{}, { ...RIVAL }, { ...RIVAL }, {}], { network: kind });
    links[1].delay = 200;
    startAllBut(network, routers[1]);
    routers[1].start();
    expect(watch(network, 6000, () => holderAt(routers[0]))).toEqual([undefined, 'r3']);
  });
});

test.each([0, 3])('a holder in the other level is seen by router %i', (late) => {
  const options = [1, '1-2', 2, 2].map((level, index) => ({
    ...(index % 3 === 0 && RIVAL),
    isis: { level, net: netOf(index + 1, index < 2 ? 1 : 2) },
  }));
  const { network, routers } = chain(options);
  startAllBut(network, routers[late]);
  routers[late].start();
  expect(watch(network, 3000, () => stateOf(routers[late]))).toEqual(['checking', 'withheld']);
  expect(routers[late].bfrIds.status()[0].holder.prefix).toBe(`2001:db8::${4 - late}`);
});

describe("a border router's range", () => {
  async function spanned(isAnswered) {
    const far = { isAnswered };
    const { network, routers } = chain([{}, {}, { ...RIVAL, ping: async () => far.isAnswered }]);
    startAllBut(network, routers[2]);
    routers[0].isis.setExternal({ prefixes: [], ranges: new Map([[1, [[5, 9]]]]) });
    routers[2].start();
    const after = async (seconds) => {
      for (let second = 0; second < seconds; second++) await Promise.resolve(network.advance(1000));
      return [stateOf(routers[2]), holderAt(routers[1])];
    };
    return { far, after };
  }

  test('leaves the BFR-id to this router if nobody answers for it', async () => {
    expect(await (await spanned(false)).after(3)).toEqual(['in-effect', 'r3']);
  });

  test('withholds it while a router answers, and through its restart', async () => {
    const { far, after } = await spanned(true);
    expect(await after(60)).toEqual(['withheld', undefined]);
    far.isAnswered = false;
    expect(await after(15)).toEqual(['withheld', undefined]);
    expect(await after(25)).toEqual(['in-effect', 'r3']);
  });
});

test('a router that took the BFR-id over gives it back as soon as the holder is in reach', () => {
  const { network, routers, links } = chain([{ ...RIVAL }, {}, {}, { ...RIVAL }]);
  startAllBut(network, routers[0]);
  routers[0].start();
  network.advance(5000);
  setUp(links[1], false);
  network.advance(100_000);
  expect(holderAt(routers[1])).toBe('r1');
  setUp(links[1], true);
  network.advance(2000);
  expect(watch(network, 10_000, () => [1, 2].map((at) => holderAt(routers[at])).join())).toEqual(['r4,r4']);
});

test.each([
  ['no neighbour', () => undefined],
  ['a neighbour of another level', (other) => other.start(), { isis: { level: 1 } }],
  [
    'a neighbour that does not hear it',
    (other, own) => {
      own.ports[0].send = () => undefined;
      other.start();
    },
  ],
])('a link with %s does not hold up a start', (_, prepare, options = {}) => {
  const { network, routers } = chain([options, { ...RIVAL, isis: { level: 2 } }, {}]);
  prepare(routers[0], routers[1]);
  routers[2].start();
  routers[1].start();
  network.advance(5000);
  expect(holderAt(routers[2])).toBe('r2');
});

test('the holder keeps its BFR-id through a flap, and leaves it when it goes for good', () => {
  const { network, routers, links } = chain([{ ...RIVAL }, {}, { ...RIVAL }]);
  startAllBut(network, routers[0]);
  routers[0].start();
  network.advance(5000);
  setUp(links[1], false);
  network.advance(1000);
  setUp(links[1], true);
  expect(watch(network, 5000, () => stateOf(routers[0]))).toEqual(['withheld']);
  setUp(links[1], false);
  network.advance(5000);
  expect(holderAt(routers[1])).toBe('r1');
});

describe('when two parts of a network meet', () => {
  /** Routers 2 and 3 have had the BFR-id for these times. */
  function meet(ages) {
    const { network, routers, links } = chain([{}, { ...RIVAL }, { ...RIVAL }, {}]);
    setUp(links[1], false);
    for (const index of [0, 3]) routers[index].start();
    const [older, younger] = ages[0] >= ages[1] ? [1, 2] : [2, 1];
    routers[older].start();
    network.advance(Math.abs(ages[0] - ages[1]));
    routers[younger].start();
    network.advance(Math.min(...ages));
    setUp(links[1], true);
    network.advance(25_000);
    const outcome = () =>
      [holderAt(routers[0]), holderAt(routers[3]), ...routers.slice(1, 3).map(stateOf)].join();
    return watch(network, 10_000, outcome);
  }
  const [LOWER, HIGHER] = ['r2,r2,in-effect,withheld', 'r3,r3,withheld,in-effect'];

  test.each([
    [[100_000, 100_000], LOWER],
    [[2000, 2000], LOWER],
    [[100_000, 2000], LOWER],
    [[2000, 100_000], HIGHER],
    // Both give up at the same moment.
    [[2000, 10_000], LOWER],
  ])('after %j ms, one router keeps it for good', (ages, outcome) => {
    expect(meet(ages)).toEqual([outcome]);
  });
});

test('a starting router draws no transit traffic before it can forward', () => {
  const { network, routers } = chain([{}, {}, {}]);
  network.link([routers[0], routers[2]], { metric: 30 });
  startAllBut(network, routers[1]);
  routers[1].start();
  let isForwarding = false;
  routers[1].isis.environment.isForwarding = () => isForwarding;
  expect(watch(network, 3000, () => String(routers[0].bierRoutes()[3]))).toEqual(['3']);
  isForwarding = true;
  network.advance(1000);
  expect(routers[0].bierRoutes()).toEqual({ 2: [2], 3: [2] });
});

describe('the decision', () => {
  const holder = { prefix: '2001:db8::9' };
  function decide(protocols, memo?) {
    const [clock, findings, ignore] = [new VirtualClock(), new Map(), () => undefined];
    const bfrIds = new BfrIds(clock, { info: ignore, warn: ignore }, findings, {
      ping: async () => false,
      changed: ignore,
    });
    if (memo) bfrIds.adopt(memo === 'none' ? undefined : memo);
    bfrIds.configure('2001:db8::1', [{ subDomain: 1, bfrId: 7, protocols }]);
    const tell = (protocol, progress, found?) => {
      findings.set(protocol, new Map([[1, { progress, holderOf: () => found }]]));
      bfrIds.review();
      return bfrIds.status()[0].state;
    };
    return { clock, bfrIds, tell };
  }

  test('is made at once with static neighbours only', () => {
    expect(decide([]).bfrIds.inEffect(1)).toBe(7);
  });

  test('waits for every underlay', () => {
    const { tell } = decide(['isis', 'bgp']);
    expect([tell('isis', 'synchronized'), tell('bgp', 'listening'), tell('bgp', 'alone')]).toEqual([
      'checking',
      'checking',
      'in-effect',
    ]);
  });

  test.each([
    [10_000, 'withheld'],
    [100_000, 'in-effect'],
  ])('after %i ms in service, a holder that BGP shows leaves it %s', (ms, state) => {
    const { clock, tell } = decide(['isis', 'bgp']);
    tell('bgp', 'alone');
    tell('isis', 'synchronized');
    clock.advance(ms);
    expect(tell('bgp', 'synchronized', holder)).toBe(state);
  });

  test.each([
    [10_000, 'checking'],
    [100_000, 'in-effect'],
  ])(
    'after %i ms in service, a range that BGP shows leaves it %s until a ping has ended',
    async (ms, state) => {
      const { clock, bfrIds, tell } = decide(['isis', 'bgp']);
      tell('bgp', 'alone');
      tell('isis', 'synchronized');
      clock.advance(ms);
      expect(tell('bgp', 'synchronized', { ...holder, isBorder: true })).toBe(state);
      await expect.poll(() => bfrIds.inEffect(1)).toBe(7);
    },
  );

  test('outlasts a restart', () => {
    const states = [undefined, holder].map((found) => {
      const before = decide(['isis']);
      before.tell('isis', 'synchronized', found);
      before.bfrIds.stop();
      return decide(['isis'], before.bfrIds.checkpoint()).bfrIds.status()[0].state;
    });
    expect(states).toEqual(['in-effect', 'withheld']);
  });

  test('after a restart without a memo, is that the BFR-id stays until a holder shows', () => {
    const { bfrIds, tell } = decide(['isis'], 'none');
    expect([bfrIds.inEffect(1), tell('isis', 'synchronized', holder)]).toEqual([7, 'withheld']);
  });
});
