// Recreates the state directory, its control socket and its files if they are deleted while the daemon runs.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { messageOf } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import { SOCKET_NAME } from '../../control/protocol.js';
import { type CommandHandlers, type ControlServer, listenForCommands } from '../../control/server.js';
import type { Daemon } from '../daemon.js';
import type { StateDir } from './state-dir.js';

/** The directory is polled: reacting to inotify at once would race with an `rm -r` that is still running. */
const POLL_MS = 1000;

export class StateDirMonitor {
  private server: ControlServer | undefined;
  private readonly stopped = new AbortController();
  private running: Promise<void> | undefined;

  constructor(
    private readonly directory: StateDir,
    private readonly daemon: Daemon,
    private readonly handlers: CommandHandlers,
    private readonly log: Log,
  ) {}

  async listen(): Promise<void> {
    this.server = await listenForCommands(this.directory.path, this.handlers, this.log);
  }

  /** To be called once the daemon forwards. */
  start(): void {
    this.running = this.run();
  }

  /** Stops polling. The control socket stays open until `close`. */
  async stop(repairsOnceMore: boolean): Promise<void> {
    this.stopped.abort();
    await this.running;
    if (repairsOnceMore) await this.repair().catch(() => undefined);
  }

  close(): void {
    this.server?.close();
    this.server = undefined;
  }

  private async run(): Promise<void> {
    let reported: string | undefined;
    while (await delay(POLL_MS, true, { signal: this.stopped.signal }).catch(() => false)) {
      const failure = await this.repair().then(() => undefined, messageOf);
      if (failure !== undefined && failure !== reported)
        this.log.error({ error: failure }, 'cannot make the state directory anew');
      reported = failure;
    }
  }

  private async repair(): Promise<void> {
    this.directory.renew();
    const hasLostSocket = !existsSync(join(this.directory.path, SOCKET_NAME));
    // The files come first, so that they exist by the time a client can connect again.
    await this.daemon.files.repair();
    if (!hasLostSocket) return;
    this.close();
    await this.listen();
    this.daemon.access.renew();
    this.log.warn({}, 'the control socket was deleted; made it anew');
  }
}
