import type { Command } from 'commander';
import { request } from '../control/client.js';
import { printableJson, printableLines } from '../util/text.js';
import { type Filter, FILTER_HELP, filterRows, parseFilter } from './filter.js';
import { withExamples } from './program.js';
import type { ShowCommand } from './table.js';
import { SHOW_COMMANDS } from './tables/index.js';
import { addTopologyCommand } from './topology/command.js';

function filterResult(result: unknown, filters: readonly Filter[]): unknown {
  return Array.isArray(result) ? filterRows(result, filters) : (filterRows([result], filters)[0] ?? []);
}

/** `isis neighbors` becomes the command `neighbors` under `isis`. */
function addShowCommand(show: Command, { view, description, format, filter, examples }: ShowCommand): void {
  const command = view.split(' ').reduce((parent, word) => {
    return parent.commands.find((child) => child.name() === word) ?? parent.command(word);
  }, show);
  const group = command.parent;
  if (group && group !== show) group.description(group.commands.map((child) => child.name()).join(', '));
  command
    .description(description)
    .argument('[filters...]', 'which rows to show')
    .option('--json', 'print JSON')
    .addHelpText('after', FILTER_HELP)
    .action(async (words: string[]) => {
      const { stateDir, json } = command.optsWithGlobals<{ stateDir: string; json?: true }>();
      const filters = words.map(parseFilter);
      const result = (filter ?? filterResult)(await request<never>(stateDir, `show ${view}`), filters);
      if (json) console.log(printableJson(JSON.stringify(result)));
      else if (Array.isArray(result) && result.length === 0) console.log('Nothing to show.');
      else console.log(printableLines(format(result as never)));
    });
  const lines = Object.entries({
    ...(examples ?? { '2001:db8::7': 'the rows with this address' }),
    '--json': 'for scripts',
  });
  withExamples(
    command,
    Object.fromEntries(lines.map(([words, effect]) => [`sudo bierctl show ${view} ${words}`, effect])),
  );
}

export function addShowCommands(program: Command): void {
  const show = program
    .command('show')
    .description("show the router's tables")
    .addHelpText('after', FILTER_HELP);
  for (const each of SHOW_COMMANDS) addShowCommand(show, each);
  addTopologyCommand(show);
  withExamples(show, {
    'sudo bierctl show flows group=232.1.1.1': 'who gets a channel, and at what rate',
    'sudo bierctl show counters count!=0': 'why packets were dropped',
    'sudo bierctl show topology --flow 232.1.1.1': "the channel's tree",
  });
}
