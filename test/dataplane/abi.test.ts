// What TypeScript takes the shared types to be, against what the C compiler says.
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { machine } from 'node:os';
import { expect, test } from 'vitest';
import { abi } from '../../src/dataplane/abi.js';

const { structs, constants, counterNames } = abi();

/** The claims that clang refuses. */
function refuted(claims) {
  const source = claims.map((claim) => `_Static_assert(${claim}, "${claim}");`).join('\n');
  const flags = ['-target', 'bpf', '-fsyntax-only', `-I/usr/include/${machine()}-linux-gnu`];
  const { status, stderr } = spawnSync('clang', [...flags, '-include', 'bpf/lib/abi.h', '-xc', '-'], {
    input: source,
    encoding: 'utf8',
  });
  return status === 0 ? [] : stderr.split('\n').filter((line) => line.includes('error:'));
}

test.each(Object.entries(structs))('struct %s has the size and offsets that C gives it', (name, struct) => {
  const members = Object.entries(struct.members).flatMap(([member, { offset, size }]) => [
    `__builtin_offsetof(struct ${name}, ${member}) == ${offset}`,
    `sizeof(((struct ${name} *)0)->${member}) == ${size}`,
  ]);
  expect(refuted([`sizeof(struct ${name}) == ${struct.size}`, ...members])).toEqual([]);
});

test('constants and counters have the values that C gives them', () => {
  const counters = counterNames.map((name, index) => [name.toUpperCase().replaceAll('-', '_'), index]);
  const values = [...Object.entries(constants), ...counters, ['COUNTER_COUNT', counterNames.length]];
  expect(refuted(values.map(([name, value]) => `${name} == ${value}`))).toEqual([]);
});

test('a wrong size would be noticed', () => {
  expect(refuted([`sizeof(struct action) == ${structs.action.size + 8}`])).toHaveLength(1);
});

test('the manual explains every counter', () => {
  const manual = readFileSync('docs/reference/forwarding.md', 'utf8');
  expect(counterNames.filter((name) => !manual.includes(`| \`${name}\``))).toEqual([]);
});
