import { expect, onTestFinished, test, vi } from 'vitest';
import { Listeners } from '../../../src/util/listeners.js';
import { NextHopResolver } from '../../../src/rib/next-hop-resolver.js';

test('an interface that changes while the daemon stops starts no timer', () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const monitor = { changed: new Listeners() };
  const resolver = new NextHopResolver({ monitor }, () => undefined, console);
  monitor.changed.call();
  expect(vi.getTimerCount()).toBe(1);
  resolver.close();
  monitor.changed.call();
  expect(vi.getTimerCount()).toBe(0);
});
