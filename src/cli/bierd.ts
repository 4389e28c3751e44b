import { Option } from 'commander';
import { loadConfigInBackground } from '../config/background.js';
import { printable } from '../net/text.js';
import { createProgram } from './program.js';

interface Options {
  readonly config?: string;
  readonly stateDir: string;
  readonly check?: true;
  readonly cleanup?: true;
}

const EXAMPLES = `
Examples:
  bierd --config router.yaml --check   check a file; needs no privileges
  sudo bierd --config router.yaml      run; SIGHUP reloads, SIGTERM removes all that bierd made
  sudo bierd --cleanup                 remove what a killed daemon left forwarding`;

export const bierd = createProgram(
  'bierd',
  'A BIER multicast router. Runs in the foreground, in the current network namespace.',
)
  .option('-c, --config <file>', 'the configuration file')
  .option('--check', 'check the configuration, and exit')
  .addOption(new Option('--cleanup', 'remove what a killed daemon left, and exit').conflicts('check'))
  .addHelpText('after', EXAMPLES)
  .action(main);

async function main({ config, stateDir, check, cleanup }: Options): Promise<void> {
  // The daemon's modules load libbpf, which checking a file must not need.
  if (cleanup) {
    const { cleanUp } = await import('../daemon/run.js');
    console.log(
      cleanUp(stateDir) ? 'Removed what the killed daemon had left.' : 'Nothing was left to remove.',
    );
  } else if (config === undefined) {
    bierd.error("error: required option '--config <file>' not specified");
  } else if (check) {
    await loadConfigInBackground(config);
    console.log(`${printable(config)} is valid.`);
  } else {
    const { runDaemon } = await import('../daemon/run.js');
    await runDaemon(config, stateDir);
    // All is removed, so a control client that is still connected must not hold up the end.
    process.exit();
  }
}
