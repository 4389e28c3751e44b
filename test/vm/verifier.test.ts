// The oldest kernel that bierd supports has the strictest verifier.
import { expect, it } from 'vitest';
import { runInGuest } from '../../scripts/vm/boot.js';
import { NoKernel, stockKernel } from '../../scripts/vm/kernel.js';
import { packageFile } from '../../src/lab/places.js';

/** Instructions that the verifier may visit. The kernel gives up at 1,000,000. */
const BUDGETS = {
  plain: { plan: 150_000, finish: 10_000 },
  everything: { plan: 300_000, finish: 20_000 },
  capturing: { plan: 600_000, finish: 20_000 },
};

it(
  "every program loads on Debian's Linux 6.1, within its budget",
  { timeout: 1_200_000 },
  async ({ skip }) => {
    await stockKernel().catch((error) => {
      if (error instanceof NoKernel) skip(error.message);
      throw error;
    });
    const lines = [];
    const command = [process.execPath, packageFile('dist/scripts/vm/load-programs.js')];
    const status = await runInGuest({ command, timeoutMs: 900_000, onLine: (line) => lines.push(line) });
    expect(status, lines.join('\n')).toBe(0);

    const loads = lines.filter((line) => line.startsWith('{')).map((line) => JSON.parse(line));
    expect(loads).toHaveLength(6);
    for (const { kernel, mode, router, ...counts } of loads) {
      expect(kernel).toMatch(/^6\.1\./);
      for (const [program, budget] of Object.entries(BUDGETS[router])) {
        expect(counts[program], `${program} in ${mode}, for the ${router} router`).toBeGreaterThan(0);
        expect(counts[program], `${program} in ${mode}, for the ${router} router`).toBeLessThan(budget);
      }
    }
  },
);
