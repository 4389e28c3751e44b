// Appends each change to the saved state, and writes the file anew once most of it is obsolete.
// Nothing is synced to disk: the programs do not outlive the kernel either.
import { closeSync, existsSync, openSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import type { Flow } from '../../bier/flows.js';
import type { Address } from '../../net/address.js';
import { messageOf } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import { inSlices } from '../../util/slices.js';
import { jsonPieces, birtPieces } from './json-pieces.js';
import { type ProgramIds, type RecordName, STATE_VERSION, statePath } from './saved-state.js';
import type { Wanted } from '../wanted.js';

const LONGEST_INLINE_LIST = 16;
const SLACK_BYTES = 1 << 20;
const RETRY_MS = 5000;

/** An open state file, and a record of what has been written to it. */
class StateFile {
  bytes = 0;
  readonly records = new Map<RecordName, unknown>();
  private readonly fd: number;
  private readonly lists = new WeakMap<readonly number[], number>();
  private listCount = 0;
  private pending = `${JSON.stringify({ version: STATE_VERSION })}\n`;

  constructor(path: string) {
    rmSync(path, { force: true });
    this.fd = openSync(path, 'wx', 0o600);
  }

  add(name: RecordName, value: unknown): void {
    this.pending += `{"${name}":${JSON.stringify(value)}}\n`;
  }

  addText(text: string): void {
    this.pending += text;
  }

  addFlow({ rpfCheck, ...fields }: Flow): void {
    const flow = { ...fields, checksSource: rpfCheck };
    const { bfrIds } = flow;
    if (bfrIds.length <= LONGEST_INLINE_LIST) return this.add('flow', flow);
    if (!this.lists.has(bfrIds)) {
      this.add('list', bfrIds);
      this.lists.set(bfrIds, this.listCount++);
    }
    this.add('flow', { ...flow, bfrIds: this.lists.get(bfrIds) });
  }

  flush(): void {
    if (this.pending) writeFileSync(this.fd, this.pending);
    this.bytes += this.pending.length;
    this.pending = '';
  }

  close(): void {
    closeSync(this.fd);
  }
}

export function removeSavedState(stateDir: string): void {
  for (const suffix of ['', '.new']) rmSync(statePath(stateDir) + suffix, { force: true });
}

export class StateWriter {
  programs: ProgramIds | undefined;
  standbys: ReadonlyMap<string, Address> = new Map();
  failures = 0;
  /** Why the last save failed, which also removed the file. */
  failure: string | undefined;
  private file: StateFile | undefined;
  /** The file is written anew once it is longer than this. */
  private rewriteAboveBytes = 0;
  /** How many flows `rewriteAboveBytes` allows for. */
  private budgetedFlows = 0;
  private readonly unsavedFlows = new Set<string>();
  private lastSave = Promise.resolve();
  private isQueued = false;
  private retry: NodeJS.Timeout | undefined;

  constructor(
    private readonly stateDir: string,
    private readonly wanted: Wanted,
    private readonly log: Log,
  ) {
    wanted.onFlowChange = (id) => this.file && this.unsavedFlows.add(id);
  }

  /** Resolves once all that was wanted before the call is in the file, or could not be put there. */
  save(): Promise<void> {
    if (this.isQueued || this.retry || !this.programs) return this.lastSave;
    this.isQueued = true;
    return (this.lastSave = this.lastSave.then(async () => {
      this.isQueued = false;
      try {
        await this.write();
        this.failure = undefined;
      } catch (error) {
        this.fail(error);
      }
    }));
  }

  /** Saves at once, without waiting for a pending retry. */
  saveNow(): Promise<void> {
    clearTimeout(this.retry);
    this.retry = undefined;
    return this.save();
  }

  /** Saves once more, and leaves the file for the next daemon. */
  async close(): Promise<void> {
    await this.saveNow();
    this.programs = undefined;
    clearTimeout(this.retry);
    this.closeFile();
  }

  private async write(): Promise<void> {
    const path = statePath(this.stateDir);
    if (this.file && this.file.bytes <= this.rewriteAboveBytes && existsSync(path))
      return this.appendChanges(this.file);
    this.closeFile();
    const file = (this.file = new StateFile(`${path}.new`));
    this.budgetedFlows = this.wanted.flows.size;
    await this.appendTables(file);
    await this.appendFlows(file, [...this.wanted.flows.keys()]);
    renameSync(`${path}.new`, path);
    this.rewriteAboveBytes = 2 * file.bytes + SLACK_BYTES;
  }

  private async appendChanges(file: StateFile): Promise<void> {
    // Flows that change meanwhile wait for the next save, so that this save ends.
    const ids = [...this.unsavedFlows];
    this.unsavedFlows.clear();
    const gained = Math.max(0, this.wanted.flows.size - this.budgetedFlows);
    this.budgetedFlows += gained;
    await this.appendTables(file);
    const before = file.bytes;
    await this.appendFlows(file, ids);
    // A table that only grows makes nothing obsolete.
    if (gained > 0) this.rewriteAboveBytes += (2 * (file.bytes - before) * gained) / ids.length;
  }

  /**
   * The changed tables share one line, which may take several turns of the event loop to write. A reader
   * skips an unterminated last line, and so never gets routes without their next hops.
   */
  private appendTables(file: StateFile): Promise<void> {
    if (file.records.get('programs') !== this.programs) file.add('programs', this.programs);
    file.records.set('programs', this.programs);
    return inSlices(
      this.changedTables(file),
      (text) => file.addText(text),
      () => file.flush(),
    );
  }

  private *changedTables(file: StateFile): Generator<string> {
    const { routes, rpfRoutes, ...tables } = this.wanted.tables;
    const records = {
      nextHops: routes.nextHops,
      routes: routes.tables,
      ...tables,
      sourceRoutes: rpfRoutes,
      standbys: this.standbys,
    };
    const changed = (Object.entries(records) as [RecordName, unknown][]).filter(
      ([name, value]) => file.records.get(name) !== value,
    );
    for (const [index, [name, value]] of changed.entries()) {
      yield `${index === 0 ? '{' : ','}"${name}":`;
      yield* name === 'routes' ? birtPieces(routes.tables) : jsonPieces(value);
      file.records.set(name, value);
    }
    if (changed.length > 0) yield '}\n';
  }

  private appendFlows(file: StateFile, ids: readonly string[]): Promise<void> {
    const append = (id: string): void => {
      const flow = this.wanted.flows.get(id);
      if (flow) file.addFlow(flow);
      else file.add('deleted', id);
    };
    return inSlices(ids, append, () => file.flush());
  }

  /** Removes the file, since adopting outdated state is worse than adopting none. */
  private fail(error: unknown): void {
    const problem = { error: messageOf(error) };
    if (this.failure === undefined)
      this.log.error(problem, 'cannot save the state; a restart would lose packets');
    this.failure = problem.error;
    this.failures++;
    this.closeFile();
    this.retry ??= setTimeout(() => {
      this.retry = undefined;
      void this.save();
    }, RETRY_MS).unref();
    try {
      removeSavedState(this.stateDir);
    } catch (cause) {
      this.log.debug({ error: messageOf(cause) }, 'cannot remove the saved state');
    }
  }

  private closeFile(): void {
    this.file?.close();
    this.file = undefined;
    this.unsavedFlows.clear();
  }
}
