import { expect, it } from 'vitest';
import { printable, printableJson } from '../../../src/util/text.js';

it('escapes JSON without changing its value', () => {
  const value = 'a\x1b\x9b\u202e\u{e0041}\n';
  const json = printableJson(JSON.stringify(value));
  expect(json).toMatch(/^[ -~]+$/);
  expect(JSON.parse(json)).toBe(value);
});

it('escapes what could steer a terminal, and nothing else', () => {
  expect(printable('é 中\x1b[0m\n\u202e\u2028')).toBe('é 中\\u{1b}[0m\\u{a}\\u{202e}\\u{2028}');
});
