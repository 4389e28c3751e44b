// The commands that talk to a running daemon.
import type { Command } from 'commander';
import { request } from '../control/client.js';
import { requestRestart } from '../daemon/restart/client.js';
import type { Status } from '../daemon/show/views.js';
import { printable, printableJson } from '../util/text.js';
import { withExamples } from './program.js';
import { addShowCommands } from './show-commands.js';
import { subDomainLines } from './sub-domain-status.js';

interface Options {
  readonly stateDir: string;
  readonly json?: true;
}

function withJson(command: Command): Command {
  return command.option('--json', 'print JSON');
}

/** Prints the daemon's answer, as JSON or for people. */
async function ask<Result>(
  command: Command,
  question: string,
  format: (result: Result) => string,
): Promise<Result> {
  const { stateDir, json } = command.optsWithGlobals<Options>();
  const result = await request<Result>(stateDir, question);
  console.log(json ? printableJson(JSON.stringify(result)) : format(result));
  return result;
}

function formatStatus({
  forwarding,
  relearning,
  version,
  pid,
  mode,
  modeReason,
  unresolvedNeighbors,
  problems = [],
}: Status): string {
  const running = relearning ? 'forwarding, and relearning after a restart' : 'forwarding';
  const hook = mode ? `\nData plane: ${mode}, since ${printable(modeReason ?? '')}.` : '';
  const summary = `bierd ${version} (pid ${pid}) is ${forwarding ? running : 'starting or stopping'}.${hook}`;
  const lines = [summary, ...problems.map((problem) => `Problem: ${printable(problem)}.`)];
  if (unresolvedNeighbors > 0)
    lines.push(`Neighbours without a next hop: ${unresolvedNeighbors}; see bierctl show bift.`);
  return lines.join('\n');
}

export function addDaemonCommands(program: Command): void {
  const status = withJson(
    program
      .command('status')
      .description('say whether the router is forwarding; exit 0 if so, with no problem'),
  );
  withExamples(status, {
    'until sudo bierctl status; do sleep 1; done': 'wait for a router that is starting',
  });
  status.action(async () => {
    const { forwarding, problems } = await ask<Status>(status, 'status', (each) =>
      [formatStatus(each), ...subDomainLines(each)].join('\n'),
    );
    if (!forwarding || problems) process.exitCode = 1;
  });

  addShowCommands(program);

  const reload = program.command('reload').description('apply the configuration file again, or say why not');
  withExamples(reload, { 'bierd --config router.yaml --check && sudo bierctl reload': 'check, then apply' });
  reload.action(async () => {
    await ask(reload, 'reload', () => 'Reloaded.');
  });

  const restart = program
    .command('restart')
    .description('replace the daemon with the one on disk, while forwarding goes on');
  withExamples(restart, {
    'sudo bierctl restart': 'after an upgrade; returns once the new daemon has relearnt',
  });
  restart.action(async () => {
    const { version } = await requestRestart(restart.optsWithGlobals<Options>().stateDir);
    console.log(`Restarted as bierd ${version}.`);
  });
}
