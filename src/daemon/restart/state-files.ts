// Checks that the three state files are up to date for the next daemon to adopt, and rewrites them if they are not.
import { existsSync, rmSync, statfsSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { statePath } from '../../dataplane/restart/saved-state.js';
import { messageOf, OperatorError } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import { journalPath } from '../kernel/journal.js';
import { checkpointsPath } from './checkpoints.js';
import type { Core } from '../context/core.js';

/** The wait after a rewrite that failed although a small file could be written. */
const RETRY_MS = 5000;

export class StateFiles {
  private readonly paths: readonly string[];
  private notBefore = 0;
  private reported: string | undefined;

  constructor(
    private readonly stateDir: string,
    private readonly core: Pick<Core, 'kernel' | 'checkpoints' | 'dataplane'>,
    private readonly log: Log,
  ) {
    this.paths = [journalPath, checkpointsPath, statePath].map((pathIn) => pathIn(stateDir));
  }

  /** Why the files are out of date, or why the next change could not be saved. */
  problem(): string | undefined {
    const cause = this.obstacle() ?? this.failure();
    return cause && `the state cannot be saved in ${this.stateDir} (${cause})`;
  }

  counters(): Record<string, number> {
    const { dataplane, kernel } = this.core;
    return {
      'state-save-failed': (dataplane.counters()['state-save-failed'] ?? 0) + kernel.journal.failures,
    };
  }

  /** To be called periodically while the daemon forwards. */
  async repair(): Promise<void> {
    const failure = this.failure();
    if (failure === undefined) {
      if (this.reported !== undefined) this.log.info({}, 'saved the state again');
      this.reported = undefined;
      return;
    }
    if (this.reported === undefined)
      this.log.warn({ error: failure }, 'the saved state is not whole; will write it again');
    this.reported = failure;
    if (performance.now() < this.notBefore || this.obstacle() !== undefined) return;
    await this.saveAll();
    if (this.failure() !== undefined) this.notBefore = performance.now() + RETRY_MS;
  }

  /** Rejects unless all is saved, with room for the next daemon to write its files beside these. */
  async requireComplete(): Promise<void> {
    if (this.failure() !== undefined && this.obstacle() === undefined) await this.saveAll();
    const problem = this.problem() ?? this.lackOfRoom();
    if (problem !== undefined)
      throw new OperatorError(`${problem}, so a restart would lose packets; make room there first`);
  }

  private async saveAll(): Promise<void> {
    const { kernel, checkpoints, dataplane } = this.core;
    kernel.journal.save();
    checkpoints.flush();
    await dataplane.saveAgain();
  }

  private failure(): string | undefined {
    const { kernel, checkpoints, dataplane } = this.core;
    const missing = this.paths.find((path) => !existsSync(path));
    return (
      kernel.journal.failure ??
      checkpoints.failure ??
      dataplane.saveFailure ??
      (missing && `${missing} is missing`)
    );
  }

  /** Writes a probe file, and returns the error if that fails. */
  private obstacle(): string | undefined {
    const path = join(this.stateDir, 'probe');
    try {
      rmSync(path, { force: true });
      try {
        writeFileSync(path, '\n', { flag: 'wx', mode: 0o600 });
      } finally {
        rmSync(path, { force: true });
      }
      return undefined;
    } catch (error) {
      return messageOf(error);
    }
  }

  private lackOfRoom(): string | undefined {
    const { blocks, bfree, bavail, bsize } = statfsSync(this.stateDir);
    const needed = this.paths.reduce((sum, path) => sum + Math.ceil(statSync(path).size / bsize), 0);
    // A file system without a size has no blocks, and root may use those that are reserved.
    if (blocks === 0 || (process.geteuid?.() === 0 ? bfree : bavail) >= needed) return undefined;
    return `${this.stateDir} has no space left for a second copy of the state, ${needed * bsize} bytes`;
  }
}
