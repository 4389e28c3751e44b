// The life of the bierd process: privileges, the state directory, the control socket and signals.
import { EventEmitter, once } from 'node:events';
import { existsSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { destination, type Logger, pino, stdTimeFunctions } from 'pino';
import { loadConfigInBackground } from '../config/background.js';
import type { Config } from '../config/types.js';
import { missingCapabilities } from '../linux/process.js';
import { messageOf, OperatorError } from '../net/errors.js';
import { printableJson } from '../net/text.js';
import { type ControlServer, listenForCommands } from './control-server.js';
import { Daemon } from './daemon.js';
import { inherit, removeLeftovers } from './inheritance.js';
import { DamagedJournal } from './journal.js';
import { SERVICES } from './services/index.js';
import { claimStateDir } from './state-dir.js';
import { becomeSuccessor, checkSuccessor } from './successor.js';
import { VERSION } from './version.js';
import type { Status } from './views.js';

/** For the answer to `restart` to leave, before the connection is closed with the process. */
const ANSWER_MS = 20;

function requirePrivileges(): void {
  const missing = missingCapabilities();
  if (missing.length > 0)
    throw new OperatorError(`not enough privileges; run as root, or grant ${missing.join(', ')}`);
}

function createLog({ log }: Config): Logger {
  return pino(
    {
      level: log.level,
      base: undefined,
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
      hooks: { streamWrite: printableJson },
    },
    destination({ fd: 2, sync: true }),
  );
}

async function serve(first: Config, configPath: string, stateDir: string, log: Logger): Promise<void> {
  const inheritance = inherit(stateDir, log);
  const daemon = new Daemon(stateDir, SERVICES, log, inheritance);
  const ending = new EventEmitter<{ end: [cause: string] }>();
  const reload = async (): Promise<null> => {
    try {
      await daemon.configure(() => loadConfigInBackground(configPath));
    } catch (error) {
      log.error({ error: messageOf(error) }, 'refused the reload; nothing has changed');
      throw error;
    }
    log.info({ config: configPath }, 'reloaded');
    return null;
  };
  const restart = async (): Promise<Status> => {
    try {
      await checkSuccessor();
      // Changes are made by a reload, which can say goodbye and can go back. A file with keys that only the
      // successor knows is left to that.
      const config = await loadConfigInBackground(configPath).catch(() => undefined);
      if (config) await daemon.configure(() => Promise.resolve(config));
    } catch (error) {
      log.error({ error: messageOf(error) }, 'refused the restart; nothing has changed');
      throw error;
    }
    ending.emit('end', 'restart');
    return daemon.status();
  };
  const answer = (command: string): unknown => {
    if (command === 'status') return daemon.status();
    if (command === 'reload') return reload();
    if (command === 'restart') return restart();
    if (command.startsWith('show ')) return daemon.show(command.slice('show '.length));
    throw new OperatorError(`bierd ${VERSION} has no such command`);
  };
  const ended = once(ending, 'end') as Promise<[cause: string]>;
  let isSignalled = false;
  for (const signal of ['SIGTERM', 'SIGINT']) {
    process.on(signal, () => {
      isSignalled = true;
      ending.emit('end', signal);
    });
  }
  process.on('SIGHUP', () => void reload().catch(() => undefined));

  let server: ControlServer | undefined;
  try {
    server = await listenForCommands(stateDir, { answer, stream: daemon.stream.bind(daemon) }, log);
    await daemon.configure(() => Promise.resolve(first));
  } catch (error) {
    await (inheritance ? daemon.leave() : daemon.stop()).finally(() => server?.close());
    if (!inheritance) throw error;
    // The services are not stopped, since they would say goodbye. So the process does not end by itself.
    setImmediate(() => process.exit(1));
    throw new OperatorError(`${messageOf(error)}\nForwarding goes on as it was; bierd --cleanup ends it.`);
  }
  log.info({ version: VERSION, config: configPath }, 'forwarding');

  const [cause] = await ended;
  if (cause === 'restart') await delay(ANSWER_MS);
  if (!isSignalled) {
    log.info({}, 'restarting');
    await daemon.leave();
    becomeSuccessor();
  }
  log.info({ signal: cause }, 'stopping');
  await daemon.stop().finally(() => server.close());
}

/** Returns after SIGTERM or SIGINT, with everything removed. */
export async function runDaemon(configPath: string, stateDir: string): Promise<void> {
  // The file is being read anyway.
  process.on('SIGHUP', () => undefined);
  const config = await loadConfigInBackground(configPath);
  requirePrivileges();
  const lock = claimStateDir(stateDir);
  try {
    await serve(config, configPath, stateDir, createLog(config));
  } finally {
    lock.release();
  }
}

/** Says whether a killed daemon had left anything. */
export function cleanUp(stateDir: string): boolean {
  requirePrivileges();
  if (!existsSync(stateDir)) return false;
  const lock = claimStateDir(stateDir);
  try {
    return removeLeftovers(stateDir);
  } catch (error) {
    // Only the journal says which namespace to clean, and this one may have another bierd.
    if (!(error instanceof DamagedJournal)) throw error;
    throw new OperatorError(`${error.message}; start bierd where it ran, and stop it again`);
  } finally {
    lock.release();
  }
}
