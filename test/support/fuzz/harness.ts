// Feeds a target damaged copies of its valid inputs. A run is one seed: a fresh target and a series of inputs.
//
// A target is `{ name, inputs, damage?, start }`. `start()` gives `{ seeds, feed, finish? }`. `feed(bytes, below)`
// returns whether the input was accepted, and whatever it or `finish` throws is a failure.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { seededRandom } from '../random.js';
import { damageBytes, pick } from './mutate.js';

const FIRST_SEED = Number(process.env.FUZZ_SEED || 1);
/** For each target. With 0 there is one run. */
const DURATION_MS = 1000 * Number(process.env.FUZZ_SECONDS || 0);
/** A run takes about a second on an idle machine. */
const HANG_MS = 120_000;
const MAX_KEPT_MIB = 64;
const MAX_PEAK_MIB = 1024;

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');

function usedMib() {
  const { heapUsed, external } = process.memoryUsage();
  return (heapUsed + external) / 2 ** 20;
}

/** A test's own timeout cannot interrupt a loop. */
const unlessHung = (action) => runInNewContext('action()', { action }, { timeout: HANG_MS });

/** Whether `action` got through without an error of the type that refuses bad input. */
export function accepts(Refusal, action) {
  try {
    action();
    return true;
  } catch (error) {
    if (error instanceof Refusal) return false;
    throw error;
  }
}

function* damagedInputs({ inputs, damage = damageBytes }, seeds, below) {
  for (let count = 0; count < inputs; count++) {
    let bytes = pick(below, seeds);
    for (let edits = 1 + below(2) * below(4); edits > 0; edits--) bytes = damage(bytes, below, seeds);
    yield bytes;
  }
}

async function run(target, seed, tally, mibBefore) {
  const random = seededRandom(seed);
  const below = (limit) => Math.floor(random() * limit);
  const { seeds, feed, finish } = target.start();
  const count = (isAccepted) => tally[isAccepted ? 'accepted' : 'refused']++;
  let input;
  try {
    const inputs = damagedInputs(target, seeds, below);
    if (target.isAsync) for (input of inputs) count(await feed(input, below));
    else
      unlessHung(() => {
        for (input of inputs) count(feed(input, below));
      });
    if (usedMib() > mibBefore + MAX_KEPT_MIB) collectGarbage();
    expect(usedMib() - mibBefore, 'MiB kept').toBeLessThan(MAX_KEPT_MIB);
    expect(process.resourceUsage().maxRSS / 1024, 'MiB at the peak').toBeLessThan(MAX_PEAK_MIB);
    await unlessHung(() => finish?.());
  } catch (cause) {
    const again = `make fuzz FUZZ_SEED=${seed} FUZZ_SECONDS=0 FUZZ_TARGET='${target.name}'`;
    throw new Error(`${again}\nlast input: ${input?.toString('hex')}`, { cause });
  }
}

/** Declares a test for each target. */
export function fuzz(targets) {
  for (const target of targets) {
    // Other tests damage these inputs already, so only `make fuzz` does it again.
    if (target.hasOwnTest && !process.env.FUZZ_SECONDS) continue;
    test(`${target.name} survives damaged input`, { timeout: DURATION_MS + 3 * HANG_MS }, async () => {
      const tally = { accepted: 0, refused: 0 };
      collectGarbage();
      const [mibBefore, deadline] = [usedMib(), Date.now() + DURATION_MS];
      let seed = FIRST_SEED;
      do {
        await run(target, seed++, tally, mibBefore);
        await nextTurn();
      } while (Date.now() < deadline);
      const summary = `${target.name}: seeds ${FIRST_SEED} to ${seed - 1}, ${tally.accepted} accepted, ${tally.refused} refused`;
      if (DURATION_MS > 0) process.stdout.write(`${summary}\n`);
      // Inputs that all fail the first check, or all pass, would show nothing.
      expect(Math.min(tally.accepted, tally.refused), summary).toBeGreaterThan(0);
    });
  }
}
