// The life of the bierd process: privileges, the state directory, the control socket and signals.
import { EventEmitter, once } from 'node:events';
import { existsSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { loadConfigInBackground, rereadConfig } from '../config/background.js';
import type { Config } from '../config/types.js';
import { requireObjects } from '../dataplane/abi.js';
import { missingCapabilities } from '../linux/process.js';
import { readKernelBuild, softirqProblem } from '../linux/softirqs.js';
import { messageOf, OperatorError } from '../util/errors.js';
import { Daemon } from './daemon.js';
import { adoptState, readForwarding, removeLeftovers } from './restart/adopted-state.js';
import { DamagedJournal, readJournal } from './kernel/journal.js';
import { createLog } from './log/log.js';
import type { StandardError } from './log/standard-error.js';
import { SERVICES } from './services/index.js';
import { claimName, StateDir } from './restart/state-dir.js';
import { becomeSuccessor, checkSuccessor } from './restart/successor.js';
import { StateDirMonitor } from './restart/state-dir-monitor.js';
import { VERSION } from '../util/version.js';
import type { Status } from './show/views.js';

/** For the answer to `restart` to leave, before the connection is closed with the process. */
const ANSWER_MS = 20;
/** Well within the 90 s after which systemd kills. */
const LONGEST_WAIT_FOR_ROUTES_MS = 60_000;
const POLL_MS = 20;
/** Ends the process, and leaves the router forwarding. Node keeps SIGUSR1 for its debugger. */
const LEAVE_SIGNAL = 'SIGUSR2';

function requirePrivileges(): void {
  const missing = missingCapabilities();
  if (missing.length > 0)
    throw new OperatorError(`not enough privileges; run as root, or grant ${missing.join(', ')}`);
}

function requireExclusiveSoftirqs(): void {
  const problem = softirqProblem(readKernelBuild());
  if (problem) throw new OperatorError(`${problem.message}; ${problem.remedy}`);
}

/** The first reason to end. SIGTERM and SIGINT outrank a restart that is under way. */
class Ending {
  isFinal = false;
  private readonly events = new EventEmitter<{ end: [cause: string] }>();
  readonly cause = once(this.events, 'end').then(([cause]) => cause as string);

  constructor() {
    for (const signal of ['SIGTERM', 'SIGINT', LEAVE_SIGNAL]) {
      process.on(signal, () => {
        this.isFinal ||= signal !== LEAVE_SIGNAL;
        this.end(signal);
      });
    }
  }

  end(cause: string): void {
    this.events.emit('end', cause);
  }
}

async function serve(
  first: Config,
  configPath: string,
  directory: StateDir,
  output: StandardError,
): Promise<void> {
  const log = createLog(output);
  log.level = first.log.level;
  const ending = new Ending();
  const adopted = adoptState(directory.path, log);
  const daemon = new Daemon(directory.path, SERVICES, log, adopted, () => output.counters());
  const refusing = async (what: string, attempt: () => Promise<void>): Promise<void> => {
    try {
      await attempt();
    } catch (error) {
      log.error({ error: messageOf(error) }, `refused the ${what}; nothing has changed`);
      throw error;
    }
  };
  const reload = async (): Promise<null> => {
    await refusing('reload', () => daemon.configure(() => rereadConfig(configPath)));
    log.info({ config: configPath }, 'reloaded');
    return null;
  };
  // A BGP neighbour drops what is still stale when a second restart follows (RFC 4724 §4.2).
  const routesRelearnt = async (): Promise<void> => {
    const end = performance.now() + LONGEST_WAIT_FOR_ROUTES_MS;
    while (daemon.lacksRoutes && !ending.isFinal && performance.now() < end) await delay(POLL_MS);
  };
  // Changes are made by a reload, which can say goodbye and can go back. A file with keys that only the
  // successor knows is left to that.
  const reloadIfValid = async (): Promise<void> => {
    const config = await rereadConfig(configPath).catch(() => undefined);
    if (config) await daemon.configure(() => Promise.resolve(config));
  };
  const restart = async (): Promise<Status> => {
    await refusing('restart', async () => {
      await started;
      await routesRelearnt();
      await daemon.files.requireComplete();
      await checkSuccessor();
      await reloadIfValid();
    });
    ending.end('restart');
    return daemon.status();
  };
  const answer = (command: string): unknown => {
    if (command === 'status') return daemon.status();
    if (command === 'reload') return reload();
    if (command === 'restart') return restart();
    if (command.startsWith('show ')) return daemon.show(command.slice('show '.length));
    throw new OperatorError(`bierd ${VERSION} has no such command`);
  };
  process.on('SIGHUP', () => void reload().catch(() => undefined));

  const monitor = new StateDirMonitor(directory, daemon, { answer, stream: daemon.stream.bind(daemon) }, log);
  const started = monitor.listen().then(() => daemon.configure(() => Promise.resolve(first)));
  try {
    await started;
  } catch (error) {
    await (adopted ? daemon.leave() : daemon.stop()).finally(() => monitor.close());
    if (!adopted) throw error;
    // The services are not stopped, since they would say goodbye. So the process does not end by itself.
    setImmediate(() => process.exit(1));
    const left = adopted.state
      ? 'Forwarding goes on as it was; bierd --cleanup ends it.'
      : "The last daemon's interfaces and addresses stay; bierd --cleanup removes them.";
    throw new OperatorError(`${messageOf(error)}\n${left}`);
  }
  log.info({ version: VERSION, config: configPath }, 'forwarding');
  monitor.start();

  const cause = await ending.cause;
  if (cause === 'restart') await delay(ANSWER_MS);
  if (cause === LEAVE_SIGNAL) {
    // A service manager takes no refusal.
    await routesRelearnt();
    await refusing('reload', reloadIfValid).catch(() => undefined);
  }
  await monitor.stop(!ending.isFinal);
  if (!ending.isFinal) {
    log.info({}, cause === 'restart' ? 'restarting' : 'leaving the router forwarding for the next daemon');
    await daemon.leave();
  }
  if (ending.isFinal) {
    log.info({ signal: cause }, 'stopping');
    await daemon.stop().finally(() => monitor.close());
  } else if (cause === 'restart') {
    output.handOver();
    becomeSuccessor();
  } else monitor.close();
}

/** Returns after SIGTERM or SIGINT, with everything removed, or after SIGUSR2, with everything left. */
export async function runDaemon(configPath: string, stateDir: string, output: StandardError): Promise<void> {
  // The file is being read anyway.
  process.on('SIGHUP', () => undefined);
  const config = await loadConfigInBackground(configPath);
  requirePrivileges();
  requireExclusiveSoftirqs();
  claimName(stateDir);
  const directory = new StateDir(stateDir);
  try {
    await serve(config, configPath, directory, output);
  } finally {
    directory.release();
  }
}

/** Throws unless this version could take over from the daemon that runs with this state directory. */
export function checkSuccession(stateDir: string): void {
  requirePrivileges();
  requireExclusiveSoftirqs();
  requireObjects();
  try {
    readJournal(stateDir);
    readForwarding(stateDir);
  } catch (error) {
    throw new OperatorError(
      `the bierd on disk cannot adopt (${messageOf(error)}); stop bierd, and start it again`,
    );
  }
}

/** Says whether a killed daemon had left anything. */
export function cleanUp(stateDir: string): boolean {
  requirePrivileges();
  claimName(stateDir);
  const directory = existsSync(stateDir) ? new StateDir(stateDir) : undefined;
  try {
    return removeLeftovers(stateDir);
  } catch (error) {
    // Neither the journal nor any mark here says which namespace to clean.
    if (!(error instanceof DamagedJournal)) throw error;
    throw new OperatorError(`${error.message}; start bierd where it ran, and stop it again`);
  } finally {
    directory?.release();
  }
}
