import { expect, test } from 'vitest';
import { hasCode, messageOf } from '../../../src/util/errors.js';

test('errors of any kind have a message, and system errors a code', () => {
  const error = Object.assign(new Error('gone'), { code: 'ENOENT' });
  expect([error, 7].map(messageOf)).toEqual(['gone', '7']);
  expect([hasCode(error, 'EPERM', 'ENOENT'), hasCode(error, 'EPERM'), hasCode(null, 'EPERM')]).toEqual([
    true,
    false,
    false,
  ]);
});
