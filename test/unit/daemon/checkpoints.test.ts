import { expect, test, vi } from 'vitest';
import { z } from 'zod';
import { Checkpoints } from '../../../src/daemon/restart/checkpoints.js';

test('a checkpoint that its schema rejects is ignored with a warning, and an absent one silently', () => {
  const log = { debug: vi.fn(), warn: vi.fn() };
  const checkpoints = new Checkpoints('unused', { isPlanned: false, memos: { good: 'text', bad: 7 } }, log);
  const restored = ['good', 'bad', 'absent'].map((name) => checkpoints.restore(name, z.string()));
  expect(restored).toEqual(['text', undefined, undefined]);
  expect(log.warn.mock.calls).toEqual([[{ checkpoint: 'bad' }, expect.stringContaining('ignored')]]);
});
