import type { Command } from 'commander';

/** The command and all below it, parents first. */
export function commandsOf(command: Command): Command[] {
  return [command, ...command.commands.flatMap(commandsOf)];
}

/** From the program down to the command. */
export function lineageOf(command: Command): Command[] {
  return [...(command.parent ? lineageOf(command.parent) : []), command];
}

/** As `bierctl show bift`. */
export function pathOf(command: Command): string {
  return lineageOf(command)
    .map((each) => each.name())
    .join(' ');
}
