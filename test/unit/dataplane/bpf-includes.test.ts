// The headers of bpf/ form layers, and each can be read, and compiled, without the others before it.
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { machine } from 'node:os';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';

/** From the bottom up. `.` holds the programs. */
const LAYERS = ['lib', 'encap', 'replicate', 'forward', 'fastpath', '.'];

const headers = readdirSync('bpf', { recursive: true }).filter((path) => path.endsWith('.h'));

function includesOf(header) {
  const text = readFileSync(`bpf/${header}`, 'utf8');
  return Array.from(text.matchAll(/^#include "(.*)"/gm), ([, path]) => path);
}

test('a header includes only from its own layer and the layers below', () => {
  const layerOf = (path) => LAYERS.indexOf(dirname(path));
  const upwards = headers.flatMap((header) =>
    includesOf(header)
      .filter((path) => layerOf(path) < 0 || layerOf(path) > layerOf(header))
      .map((path) => `${header} includes ${path}`),
  );
  expect(upwards).toEqual([]);
});

test('no header includes itself, directly or through others', () => {
  const isInCircle = (header) => {
    const reached = new Set(includesOf(header));
    for (const path of reached) for (const next of includesOf(path)) reached.add(next);
    return reached.has(header);
  };
  expect(headers.filter(isInCircle)).toEqual([]);
});

test.each([
  ['XDP', [], /_tc\.h$|segmenter/],
  ['tc', ['-DHOOK_TC'], /_xdp\.h$|^fastpath/],
])('each header for the %s hook compiles on its own', (_, defines, otherHook) => {
  const flags = [
    '-target',
    'bpf',
    '-fsyntax-only',
    '-Werror',
    '-Ibpf',
    `-I/usr/include/${machine()}-linux-gnu`,
  ];
  const paths = headers.filter((header) => !otherHook.test(header)).map((header) => `bpf/${header}`);
  const { status, stderr } = spawnSync('clang', [...flags, ...defines, ...paths], { encoding: 'utf8' });
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
});
