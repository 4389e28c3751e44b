// `make test-vm`: boots a VM for each driver in turn, and runs that driver's tests in it.
import { Command, Option } from 'commander';
import { $ } from 'zx';
import { runProgram } from '../../src/cli/program.js';
import { packageFile } from '../../src/util/package-file.js';
import { OperatorError } from '../../src/util/errors.js';
import { runInGuest } from './boot.js';
import { type Linux, VERSIONS } from './kernel.js';
import { type Driver, DRIVERS, MODELS } from './nics.js';

const TIMEOUT_MS = 3 * 3600_000;

interface Flags {
  readonly drivers: readonly Driver[];
  readonly linux?: Linux;
}

function vitest(driver: Driver, ...args: string[]): string[] {
  const config = ['--config', packageFile('test/vm/guest/vitest.config.ts')];
  return ['env', `VM_DRIVER=${driver}`, packageFile('node_modules/.bin/vitest'), ...args, ...config];
}

/** Asked outside the VM, which saves booting one that has nothing to run. */
async function hasFiles(driver: Driver, filters: readonly string[]): Promise<boolean> {
  const listed = await $({ quiet: true })`${vitest(driver, 'list', ...filters, '--filesOnly')}`;
  return listed.stdout.trim() !== '';
}

async function runSuites(filters: string[], flags: Flags): Promise<void> {
  const outcomes: string[] = [];
  for (const driver of flags.drivers) {
    if (!(await hasFiles(driver, filters))) continue;
    const linux = flags.linux ?? MODELS[driver].linux;
    const title = `${driver} on Linux ${linux}`;
    console.log(`\n${title}`);
    const command = vitest(driver, 'run', ...filters);
    const status = await runInGuest({
      linux,
      driver,
      cpus: 2,
      command,
      timeoutMs: TIMEOUT_MS,
      onLine: console.log,
    });
    outcomes.push(`${title}: ${status === 0 ? 'passed' : 'failed'}`);
    if (status !== 0) process.exitCode = 1;
  }
  if (outcomes.length === 0) throw new OperatorError(`no test file matches ${filters.join(' ')}`);
  console.log(`\n${outcomes.join('\n')}`);
}

await runProgram(
  new Command('test-vm')
    .description('Runs the tests that need a stock kernel or an emulated NIC')
    .addOption(new Option('--drivers <names...>', 'the VMs to boot').choices(DRIVERS).default(DRIVERS))
    .addOption(new Option('--linux <version>', "in place of each driver's usual kernel").choices(VERSIONS))
    .argument('[filters...]', "vitest's")
    .action(runSuites),
);
