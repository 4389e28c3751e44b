// What `make test-encapsulations` runs: each suite that draws from the table, over each row.
import { readdirSync, readFileSync } from 'node:fs';
import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.js';
import { ENCAPSULATIONS } from '../support/lab/encapsulations.js';

const include = readdirSync('test/lab', { recursive: true })
  .map((name) => `test/lab/${name}`)
  .filter((path) => path.endsWith('.test.ts') && readFileSync(path, 'utf8').includes('spread('));

export default defineConfig({
  test: {
    ...base.test,
    projects: ENCAPSULATIONS.map(({ encapsulation }) => ({
      extends: true,
      test: { name: encapsulation, include, env: { ENCAPSULATION: encapsulation } },
    })),
  },
});
