import { spawn } from 'node:child_process';
import { inNamespace } from '../linux/namespace.js';
import { hasCode, OperatorError } from '../util/errors.js';
import { printable } from '../util/text.js';

const PACKAGES = { ip: 'iproute2', umount: 'mount' } as const;

interface ToolOptions {
  /** The path of a network namespace. */
  readonly namespace?: string;
  readonly input?: string;
}

export function systemPath(): string {
  return `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin`;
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
      const missing = new OperatorError(
        `labs need the ${tool} command; install the ${PACKAGES[tool]} package`,
      );
      reject(hasCode(error, 'ENOENT') ? missing : error);
    });
    child.on('close', (code, signal) => {
      if (code === 0) return resolve(output);
      // Ctrl-C hit the child just before it left this process group. It has done nothing yet, so it is run
      // again.
      if (signal === 'SIGINT') return resolve(runTool(tool, args, options));
      const line = Number(/^Command failed -:(\d+)/m.exec(errors)?.[1]);
      const command = options.input?.split('\n')[line - 1] ?? args.join(' ');
      reject(new OperatorError(printable(`"${tool} ${command}" failed: ${errors.split('\n')[0]}`)));
    });
  });
}

/** Runs many `ip` commands in one process, stopping at the first that fails. */
export async function ip(commands: readonly string[], namespace?: string): Promise<void> {
  if (commands.length > 0)
    await runTool('ip', ['-batch', '-'], { namespace, input: `${commands.join('\n')}\n` });
}
