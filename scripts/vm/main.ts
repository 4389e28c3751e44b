// Any command in the VM.
import { Command, Option } from 'commander';
import { runProgram } from '../../src/cli/program.js';
import { runInGuest } from './boot.js';
import { type Linux, VERSIONS } from './kernel.js';
import { type Driver, DRIVERS, MODELS } from './nics.js';

const TIMEOUT_MS = 3 * 3600_000;

await runProgram(
  new Command('vm')
    .description("Runs a command on one of Debian's kernels in QEMU")
    .addOption(new Option('--driver <name>', 'of the NICs').choices(DRIVERS).default('virtio_net'))
    .addOption(new Option('--linux <version>', "in place of the driver's usual kernel").choices(VERSIONS))
    .argument('<command...>')
    .passThroughOptions()
    .action(async (command: string[], { driver, linux }: { driver: Driver; linux?: Linux }) => {
      const machine = { driver, linux: linux ?? MODELS[driver].linux, cpus: 2 };
      process.exitCode = await runInGuest({
        ...machine,
        command,
        timeoutMs: TIMEOUT_MS,
        onLine: console.log,
      });
    }),
);
