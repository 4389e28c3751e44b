// A manual page from a program's own help.
import type { Command } from 'commander';
import { commandsOf, lineageOf, pathOf } from './commands.js';

const FILES = {
  '/etc/bierd/bierd.yaml': 'The configuration of bierd.service.',
  '/run/bierd': 'The state directory, with the control socket.',
  '/usr/share/doc/bierd/docs': 'The manual. reference/configuration.md has every key.',
};

function escape(text: string): string {
  return text
    .replaceAll('\\', '\\e')
    .replaceAll('-', '\\-')
    .replaceAll("'", '\\(aq')
    .replace(/^\./gm, '\\&.')
    .replace(
      /[^\n -~]/gu,
      (sign) => `\\[u${sign.codePointAt(0)?.toString(16).toUpperCase().padStart(4, '0')}]`,
    );
}

function entry(term: string, meaning: string): string {
  return `.TP\n\\fB${escape(term)}\\fR\n${escape(meaning)}`;
}

/** The paragraphs that `addHelpText` puts after the help, which commander only writes out. */
function notesOf(command: Command): string[] {
  let text = '';
  const original = { ...command.configureOutput() };
  command.configureOutput({ writeOut: (part) => (text += part) }).outputHelp();
  command.configureOutput(original);
  const notes = text.slice(command.helpInformation().length).trim();
  return notes === '' ? [] : notes.split(/\n{2,}/);
}

function detailsOf(command: Command): string[] {
  const help = command.createHelp();
  // A note that the parent has, such as the one on filters, is given there alone.
  const said = lineageOf(command).slice(0, -1).flatMap(notesOf);
  return [
    ...help.visibleArguments(command).map((each) => entry(each.name(), help.argumentDescription(each))),
    ...help
      .visibleOptions(command)
      .filter((option) => !command.parent || option.long !== '--help')
      .map((option) => entry(option.flags, help.optionDescription(option))),
    ...notesOf(command)
      .filter((note) => !said.includes(note))
      .map((note) => `.PP\n.nf\n${escape(note)}\n.fi`),
  ];
}

export function manPage(program: Command, seeAlso: string): string {
  const name = program.name();
  const [summary = ''] = program.description().split('.');
  const commands = commandsOf(program).slice(1);
  return [
    `.TH ${name.toUpperCase()} 8 "" "bierd ${program.version()}" "System Administration"`,
    '.nh\n.ad l',
    `.SH NAME\n${name} \\- ${escape(summary)}`,
    `.SH SYNOPSIS\n.B ${name}\n${escape(program.usage())}`,
    `.SH DESCRIPTION\n${escape(program.description())}`,
    '.SH OPTIONS',
    ...detailsOf(program),
    ...(commands.length > 0 ? ['.SH COMMANDS'] : []),
    ...commands.flatMap((command) => [
      `.SS ${escape(`${pathOf(command)} ${command.usage()}`)}`,
      escape(command.description()),
      ...detailsOf(command),
    ]),
    '.SH FILES',
    ...Object.entries(FILES).map(([path, meaning]) => entry(path, meaning)),
    `.SH SEE ALSO\n.BR ${seeAlso} (8)\n`,
  ].join('\n');
}
