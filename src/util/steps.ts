// Long computations are generators that yield often, so that a Walk can spread them over turns of the event loop.

export type Steps<Result = void> = Generator<undefined, Result, undefined>;

/** A yield costs more than visiting most items, so items are visited in batches. */
export const ITEMS_PER_STEP = 16;

export function* each<Item>(items: Iterable<Item>, visit: (item: Item) => unknown): Steps {
  let count = 0;
  for (const item of items) {
    visit(item);
    if (++count % ITEMS_PER_STEP === 0) yield;
  }
}

export function atOnce<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}
