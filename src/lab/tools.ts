import { spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { inNamespace } from '../linux/namespace.js';
import { hasCode, OperatorError } from '../util/errors.js';
import { printable } from '../util/text.js';

const PACKAGES = { ip: 'iproute2', umount: 'mount', chown: 'coreutils' } as const;

interface ToolOptions {
  /** The path of a network namespace. */
  readonly namespace?: string;
  readonly input?: string;
  /** Stands for the command in an error. */
  readonly title?: string;
}

export function systemPath(): string {
  return `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin`;
}

function missingProgram(name: string, packageName: string): OperatorError {
  return new OperatorError(`this lab needs the ${name} command; install the ${packageName} package`);
}

/** The path of a program, which must be installed. */
export function requireProgram(name: string, packageName: string, path = systemPath()): string {
  const found = path
    .split(':')
    .map((directory) => join(directory, name))
    .find((file) => existsSync(file));
  if (found === undefined) throw missingProgram(name, packageName);
  return found;
}

/** Runs a system tool, without a shell, and gives what it printed. */
export function runTool(
  tool: keyof typeof PACKAGES,
  args: readonly string[],
  options: ToolOptions = {},
): Promise<string> {
  return new Promise((resolve, reject) => {
    const env = { ...process.env, LC_ALL: 'C', PATH: systemPath() };
    // In its own process group, so that Ctrl-C cannot cut a clean-up short.
    const start = spawn.bind(undefined, tool, args, { env, detached: true });
    const child = options.namespace === undefined ? start() : inNamespace(options.namespace, start);
    let output = '';
    let errors = '';
    child.stdout?.on('data', (data: Buffer) => (output += data.toString()));
    child.stderr?.on('data', (data: Buffer) => (errors += data.toString()));
    // A tool that stops reading has failed, and its exit status says so.
    child.stdin?.on('error', () => undefined).end(options.input);
    child.on('error', (error) => {
      reject(hasCode(error, 'ENOENT') ? missingProgram(tool, PACKAGES[tool]) : error);
    });
    child.on('close', (code, signal) => {
      if (code === 0) return resolve(output);
      // Ctrl-C hit the child just before it left this process group. It has done nothing yet, so it is run
      // again.
      if (signal === 'SIGINT') return resolve(runTool(tool, args, options));
      const line = Number(/^Command failed -:(\d+)/m.exec(errors)?.[1]);
      const command = options.input?.split('\n')[line - 1] ?? args.join(' ');
      const title = options.title ?? `"${tool} ${command}"`;
      // vtysh reports some errors on its standard output.
      const reason = (errors || output).trim().split('\n')[0];
      reject(new OperatorError(printable(`${title} failed: ${reason}`)));
    });
  });
}

/** Runs many `ip` commands in one process, stopping at the first that fails. */
export async function ip(commands: readonly string[], namespace?: string): Promise<void> {
  if (commands.length > 0)
    await runTool('ip', ['-batch', '-'], { namespace, input: `${commands.join('\n')}\n` });
}
