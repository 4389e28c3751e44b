import type { Topology } from '../topology.js';
import type { Trial } from './trial.js';

export interface Verdict {
  readonly host: string;
  readonly isExact: boolean;
  readonly text: string;
}

function judgeViewer(host: string, numbers: readonly number[], count: number): Verdict {
  const distinct = new Set(numbers.filter((number) => number >= 1 && number <= count)).size;
  const isExact = distinct === count && numbers.length === count;
  const faults = `${count - distinct} lost, ${numbers.length - distinct} too many`;
  return {
    host,
    isExact,
    text: `joined, and got ${distinct} of ${count}: ${isExact ? 'each exactly once' : faults}`,
  };
}

/**
 * A verdict for every host but the sender. A host that did not join has no socket, so its link's capture is
 * used.
 */
export function judge({ hosts }: Topology, { script, received, crossings }: Trial): Verdict[] {
  return hosts
    .filter(({ name }) => name !== script.sender)
    .map(({ name: host }) => {
      const numbers = received.get(host);
      if (numbers) return judgeViewer(host, numbers, script.count);
      const strays = crossings.filter(({ to }) => to === host).reduce((sum, { packets }) => sum + packets, 0);
      const text = strays === 0 ? 'and its link carried nothing' : `but its link carried ${strays}`;
      return { host, isExact: strays === 0, text: `did not join, ${text}` };
    });
}
