import { expect, it } from 'vitest';
import { printableJson } from '../../../src/util/text.js';

it('escapes JSON without changing its value', () => {
  const value = 'a\x1b\x9b\u202e\u{e0041}\n';
  const json = printableJson(JSON.stringify(value));
  expect(json).toMatch(/^[ -~]+$/);
  expect(JSON.parse(json)).toBe(value);
});
