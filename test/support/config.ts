import { expect } from 'vitest';
import { parseConfig } from '../../src/config/load.js';
import { ConfigError } from '../../src/config/problems.js';

export const parse = (content) => parseConfig(Buffer.from(content), 'r.yaml');

/** The lines of the ConfigError that `load` must throw. */
export function problemsOf(load) {
  try {
    load();
  } catch (error) {
    if (error instanceof ConfigError) return error.message.split('\n');
    throw error;
  }
  return expect.unreachable('the file was accepted');
}

/** Expects exactly one problem, at the place in the text that is marked with ▸. */
export function expectProblem(marked, message) {
  const lines = marked.slice(0, marked.indexOf('▸')).split('\n');
  expect(problemsOf(() => parse(marked.replace('▸', '')))).toEqual([
    `r.yaml:${lines.length}:${lines.at(-1).length + 1}: ${message}`,
  ]);
}

/** A valid file with more keys, in flow style, for `bier` and its sub-domain, and more lines at its end. */
export function routerFile({ bier = '', subDomain = 'bfr-id: 1', rest = '' } = {}) {
  return `bier:
  prefix: 2001:db8::1
  ${bier}
  sub-domains:
    - { id: 1, address: 2001:db8:b::1, ${subDomain} }
${rest}
`;
}

/** A valid file with these instances, each given as the keys of a flow-style mapping. */
export function withInstances(...instances) {
  const items = instances.map((keys) => (keys.startsWith('▸') ? `▸{ ${keys.slice(1)} }` : `{ ${keys} }`));
  return routerFile({ rest: `instances:\n  - ${items.join('\n  - ')}` });
}

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
