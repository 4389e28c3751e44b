// Completion for bash. The words are written into the script, so that a Tab does not start Node.
import type { Command, Option } from 'commander';
import { commandsOf, lineageOf, pathOf } from './commands.js';

function optionsOf(command: Command): Option[] {
  return lineageOf(command).flatMap((each) => each.options.filter((option) => !option.hidden));
}

function wordsOf(command: Command): string {
  const words = [
    ...command.commands.map((child) => child.name()),
    ...command.registeredArguments.flatMap((argument) => argument.argChoices ?? []),
  ];
  const flags = [...optionsOf(command).flatMap((option) => option.long ?? []), '--help'];
  return `    '${pathOf(command)}') words='${words.join(' ')}' flags='${flags.join(' ')}' ;;`;
}

/** After an option that takes a value come its choices, or else file names. */
function valuesOf(command: Command): string[] {
  return command.options
    .filter((option) => option.required)
    .map(({ short, long, argChoices = [] }) => {
      const patterns = [short, long].flatMap((flag) => (flag ? `'${pathOf(command)} '*:${flag}` : []));
      return `    ${patterns.join(' | ')}) words='${argChoices.join(' ')}' ;;`;
    });
}

export function bashCompletion(program: Command): string {
  const name = program.name();
  const commands = commandsOf(program);
  return `# bash completion for ${name}
_${name}() {
  local current=\${COMP_WORDS[COMP_CWORD]} command=${name} word words flags
  local known='|${commands.map(pathOf).join('|')}|'
  for word in "\${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    [[ $known == *"|$command $word|"* ]] && command+=" $word"
  done
  case $command in
${commands.map(wordsOf).join('\n')}
  esac
  [[ $current == -* ]] && words=$flags
  case "$command :\${COMP_WORDS[COMP_CWORD-1]}" in
${commands.flatMap(valuesOf).join('\n')}
  esac
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}
complete -o default -F _${name} ${name}
`;
}
