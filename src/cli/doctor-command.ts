import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { request } from '../control/client.js';
import { type Finding, note } from '../daemon/doctor/finding.js';
import type { Status } from '../daemon/show/views.js';
import { messageOf } from '../util/errors.js';
import { printable, printableJson } from '../util/text.js';
import { withExamples } from './program.js';

const DEFAULT_CONFIG = '/etc/bierd/bierd.yaml';

interface Options {
  readonly stateDir: string;
  readonly config?: string;
  readonly json?: true;
}

/** A running daemon answers for its own namespace, privileges and configuration. */
async function findings({ stateDir, config }: Options): Promise<Finding[]> {
  let silence = '';
  if (config === undefined) {
    try {
      return await request<Finding[]>(stateDir, 'show doctor');
    } catch (error) {
      silence = messageOf(error);
    }
  }
  const { examine } = await import('../daemon/doctor/doctor.js');
  const { checkMachine } = await import('../daemon/doctor/machine.js');
  const { loadConfig } = await import('../config/load.js');
  const daemon = await request<Status>(stateDir, 'status').catch(() => undefined);
  if (config !== undefined) return examine(loadConfig(config), undefined, daemon?.pid);
  if (existsSync(DEFAULT_CONFIG))
    return [
      note('daemon', `no daemon answered, so ${DEFAULT_CONFIG} was checked`, silence),
      ...examine(loadConfig(DEFAULT_CONFIG), undefined, daemon?.pid),
    ];
  return [...checkMachine(), note('ports', 'no configuration was checked', `give --config FILE; ${silence}`)];
}

function format({ check, level, message, remedy }: Finding): string {
  const line = `${level.padEnd(8)}${check.padEnd(12)}${printable(message)}`;
  return remedy === undefined ? line : `${line}\n${' '.repeat(20)}Remedy: ${printable(remedy)}`;
}

export function addDoctorCommand(program: Command): void {
  const doctor = program
    .command('doctor')
    .description('check this machine against the configuration; exit 1 if there is an error')
    .option('--config <file>', `by default that of the running daemon, or else ${DEFAULT_CONFIG}`)
    .option('--json', 'print JSON');
  withExamples(doctor, {
    'sudo bierctl doctor --config router.yaml': 'before the first start',
    'sudo bierctl doctor': 'a running router',
  });
  doctor.action(async () => {
    const options = doctor.optsWithGlobals<Options>();
    const found = await findings(options);
    console.log(options.json ? printableJson(JSON.stringify(found)) : found.map(format).join('\n'));
    if (found.some(({ level }) => level === 'error')) process.exitCode = 1;
  });
}
