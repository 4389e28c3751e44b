// `make test-vm`, or any other command on Debian's 6.1 kernel.
import { Command } from 'commander';
import { runProgram } from '../../src/cli/program.js';
import { runInGuest } from './boot.js';

const TIMEOUT_MS = 3 * 3600_000;

await runProgram(
  new Command('vm')
    .description("Runs a command on Debian's 6.1 kernel in QEMU")
    .argument('<command...>')
    .passThroughOptions()
    .action(async (command: string[]) => {
      process.exitCode = await runInGuest({ command, timeoutMs: TIMEOUT_MS, onLine: console.log });
    }),
);
