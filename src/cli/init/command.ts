import type { Command } from 'commander';
import { withExamples } from '../program.js';
import type { InitOptions } from './write.js';

export function addInitCommand(program: Command): void {
  const command = program
    .command('init')
    .description("print a commented first configuration, from this machine's interfaces and routes")
    .argument(
      '[peers...]',
      'the routers, in any order and with or without this one, each as [NAME=]ADDRESS[=BFR-ID]',
    )
    .option('--peers-file <file>', 'read more peers from a file, in which # begins a comment')
    .option('--prefix <address>', 'the address by which the others know this router, instead of a guess')
    .option('-o, --output <file>', 'write a new file instead of printing')
    .option('--force', 'replace that file if it exists');
  withExamples(command, {
    'bierctl init 10.0.1.2 10.0.2.2 10.0.3.2': 'the same command on each of three machines',
    'bierctl init paris=10.9.0.1=1 tokyo=10.9.0.2=2': 'with names and BFR-ids',
    'sudo bierctl init --peers-file peers.txt -o /etc/bierd/bierd.yaml --force':
      "replace the package's example",
  });
  command.action(async (peers: string[], options: InitOptions) => {
    const { init } = await import('./write.js');
    await init(peers, options);
  });
}
