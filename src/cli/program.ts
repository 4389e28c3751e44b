// What bierd and bierctl have in common.
import { Command, Option } from 'commander';
import { DEFAULT_STATE_DIR } from '../control/protocol.js';
import { VERSION } from '../util/version.js';
import { hasCode, OperatorError } from '../util/errors.js';
import { printableLines } from '../util/text.js';

export const INTERRUPTS = ['SIGHUP', 'SIGINT', 'SIGTERM'] as const;

/** Ends a command's help with command lines, each with what it does. */
export function withExamples(command: Command, examples: Readonly<Record<string, string>>): Command {
  const lines = Object.entries(examples).map(([line, effect]) => `  # ${effect}\n  ${line}`);
  return command.addHelpText('after', `\nExamples:\n${lines.join('\n')}`);
}

export function createProgram(name: string, description: string): Command {
  const stateDir = new Option('--state-dir <dir>', "the daemon's directory, which holds its control socket");
  return new Command(name)
    .description(description)
    .version(VERSION, '-V, --version', 'print the version')
    .addOption(stateDir.env('BIERD_STATE_DIR').default(DEFAULT_STATE_DIR))
    .configureOutput({ outputError: (text, write) => write(printableLines(text)) })
    .showHelpAfterError(`Try ${name} --help.`);
}

/** Ignores a pipe that a reader such as `head` has closed: further output is dropped, and the command completes. */
export function ignoreClosedReaders(): void {
  for (const stream of [process.stdout, process.stderr]) {
    stream.on('error', (error) => {
      if (!hasCode(error, 'EPIPE', 'EIO')) throw error;
    });
  }
}

/** A failure that the operator can mend, or that the system explains, is printed without a stack. */
export async function runProgram(program: Command): Promise<void> {
  try {
    await program.parseAsync();
  } catch (error) {
    if (!(error instanceof OperatorError || (error instanceof Error && 'errno' in error))) throw error;
    console.error(printableLines(error.message));
    process.exitCode = 1;
  }
}
