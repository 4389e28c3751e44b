import { Option } from 'commander';
import { loadConfigInBackground, rereadConfig } from '../config/background.js';
import { SUCCESSOR_VARIABLE } from '../control/protocol.js';
import { printable } from '../util/text.js';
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
  sudo bierd --config router.yaml      run; SIGHUP reloads, SIGTERM removes all that bierd made,
                                       and SIGUSR2 leaves it forwarding for the next bierd
  sudo bierd --cleanup                 remove what a killed daemon left forwarding`;

export const bierd = createProgram(
  'bierd',
  'A BIER multicast router. Runs in the foreground, in the current network namespace.',
)
  .option('-c, --config <file>', 'the configuration file')
  .option('--check', 'check the configuration, and exit')
  .addOption(new Option('--cleanup', 'remove what a killed daemon left, and exit').conflicts('check'))
  // `console` ignores a closed pipe, and opens no stream until it prints.
  .configureOutput({
    writeOut: (text) => console.log(text.trimEnd()),
    writeErr: (text) => console.error(text.trimEnd()),
  })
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
    if (process.env[SUCCESSOR_VARIABLE]) {
      await rereadConfig(config);
      (await import('../daemon/run.js')).checkSuccession(stateDir);
    } else await loadConfigInBackground(config);
    console.log(`${printable(config)} is valid.`);
  } else {
    const output = (await import('../daemon/log/standard-error.js')).openStandardError();
    const { runDaemon } = await import('../daemon/run.js');
    await runDaemon(config, stateDir, output);
    // The daemon has stopped. A control client that is still connected must not delay the exit.
    process.exit();
  }
}
