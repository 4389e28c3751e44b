// Each kernel's verifier refuses programs that others accept.
import { expect, it } from 'vitest';
import { runInGuest } from '../../scripts/vm/boot.js';
import { Unavailable } from '../../scripts/vm/cache.js';
import { stockKernel, VERSIONS } from '../../scripts/vm/kernel.js';
import { packageFile } from '../../src/util/package-file.js';

/** Instructions that the verifier may visit. The kernel gives up at 1,000,000. */
const BUDGETS = {
  plain: { plan: 150_000, finish: 25_000 },
  everything: { plan: 300_000, finish: 40_000 },
  capturing: { plan: 600_000, finish: 40_000 },
};

it.for(VERSIONS)(
  "every program loads on Debian's Linux %s, within its budget",
  { timeout: 1_200_000 },
  async (linux, { skip }) => {
    await stockKernel(linux).catch((error) => {
      if (error instanceof Unavailable) skip(error.message);
      throw error;
    });
    const lines = [];
    const command = [process.execPath, packageFile('dist/scripts/vm/load-programs.js'), '--trace'];
    const onLine = (line) => lines.push(line);
    const status = await runInGuest({
      linux,
      driver: 'virtio_net',
      cpus: 1,
      command,
      timeoutMs: 900_000,
      onLine,
    });
    expect(status, lines.join('\n')).toBe(0);

    const loads = lines.filter((line) => line.startsWith('{')).map((line) => JSON.parse(line));
    expect(loads).toHaveLength(6);
    for (const { kernel, mode, router, ...counts } of loads) {
      expect(kernel.split('.', 2).join('.')).toBe(linux);
      for (const [program, budget] of Object.entries(BUDGETS[router])) {
        expect(counts[program], `${program} in ${mode}, for the ${router} router`).toBeGreaterThan(0);
        expect(counts[program], `${program} in ${mode}, for the ${router} router`).toBeLessThan(budget);
      }
    }
  },
);
