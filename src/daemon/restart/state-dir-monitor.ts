// Keeps the state directory, its control socket and its files there for as long as the daemon runs.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { messageOf } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import { SOCKET_NAME } from '../../control/protocol.js';
import { type CommandHandlers, type ControlServer, listenForCommands } from '../../control/server.js';
import type { Daemon } from '../daemon.js';
import type { StateDir } from './state-dir.js';

/** Acting on the kernel's notice of a deletion would race with the `rm -r` that is still at work. */
const LOOK_MS = 1000;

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

  /** Once the daemon forwards. */
  start(): void {
    this.running = this.run();
  }

  /** Commands are still answered. */
  async stop(mendsOnceMore: boolean): Promise<void> {
    this.stopped.abort();
    await this.running;
    if (mendsOnceMore) await this.mend().catch(() => undefined);
  }

  close(): void {
    this.server?.close();
    this.server = undefined;
  }

  private async run(): Promise<void> {
    let reported: string | undefined;
    while (await delay(LOOK_MS, true, { signal: this.stopped.signal }).catch(() => false)) {
      const failure = await this.mend().then(() => undefined, messageOf);
      if (failure !== undefined && failure !== reported)
        this.log.error({ error: failure }, 'cannot make the state directory anew');
      reported = failure;
    }
  }

  private async mend(): Promise<void> {
    this.directory.renew();
    const hasLostSocket = !existsSync(join(this.directory.path, SOCKET_NAME));
    // Whoever finds the socket again finds the files too.
    await this.daemon.files.repair();
    if (!hasLostSocket) return;
    this.close();
    await this.listen();
    this.daemon.access.renew();
    this.log.warn({}, 'the control socket was deleted; made it anew');
  }
}
