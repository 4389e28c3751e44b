// Checkpoints: the little state that a protocol cannot relearn after a restart without disturbing its neighbours.
// They share the file memos.json, whose keys are a stored format.
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { Alarm } from '../../util/alarm.js';
import { systemClock } from '../../util/clock.js';
import { messageOf, unlessReadOnly } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import { removeStateFile, replaceStateFile, requireOwnFile } from './state-dir.js';

const WRITE_DELAY_MS = 10;

const fileSchema = z.object({
  isPlanned: z.boolean(),
  /** The checkpoints, by name. */
  memos: z.record(z.string(), z.unknown()),
  /** The names of the persistent checkpoints, which survive a stop too. */
  lasting: z.array(z.string()).optional(),
});
export type CheckpointFile = z.output<typeof fileSchema>;

export function checkpointsPath(stateDir: string): string {
  return join(stateDir, 'memos.json');
}

export function readCheckpoints(stateDir: string): CheckpointFile {
  try {
    return fileSchema.parse(JSON.parse(readFileSync(checkpointsPath(stateDir), 'utf8')));
  } catch {
    throw new Error("the protocols' memos are missing or damaged");
  }
}

/** Undefined if there are no persistent checkpoints, or the file cannot be trusted. */
function readPersistent(stateDir: string): CheckpointFile | undefined {
  try {
    requireOwnFile(checkpointsPath(stateDir));
    const { memos, lasting = [] } = readCheckpoints(stateDir);
    if (lasting.length === 0) return undefined;
    return {
      isPlanned: false,
      memos: Object.fromEntries(lasting.map((name) => [name, memos[name]])),
      lasting,
    };
  } catch {
    return undefined;
  }
}

/** Removes all but the persistent checkpoints. */
export function removeCheckpoints(stateDir: string): void {
  const path = checkpointsPath(stateDir);
  const persistent = readPersistent(stateDir);
  if (!persistent) return removeStateFile(path);
  try {
    replaceStateFile(path, JSON.stringify(persistent));
  } catch {
    // On a full disk the other checkpoints stay in the file. A cold start does not read them.
    unlessReadOnly(() => rmSync(`${path}.new`, { force: true }));
  }
}

export class Checkpoints {
  /** Why the last write failed, while the file is out of date. */
  failure: string | undefined;
  private readonly adopted: CheckpointFile | undefined;
  private readonly persistent: Set<string>;
  private readonly values: Record<string, unknown>;
  private readonly dirty = new Map<string, () => unknown>();
  private readonly alarm = new Alarm(systemClock, () => this.flush());
  private written = '';
  private isClosed = false;

  constructor(
    private readonly stateDir: string,
    adopted: CheckpointFile | undefined,
    private readonly log: Log,
  ) {
    this.adopted = adopted ?? readPersistent(stateDir);
    this.values = { ...this.adopted?.memos };
    this.persistent = new Set(this.adopted?.lasting);
  }

  /** The previous daemon ended in a planned restart. */
  get wasPlanned(): boolean {
    return this.adopted?.isPlanned ?? false;
  }

  /** Undefined if the previous daemon left no checkpoint of this name, or one that `schema` rejects. */
  restore<Checkpoint>(name: string, schema: z.ZodType<Checkpoint>): Checkpoint | undefined {
    const stored = this.adopted?.memos[name];
    if (stored === undefined) return undefined;
    const { success, data } = schema.safeParse(stored);
    if (success) this.log.debug({ checkpoint: name }, 'restored a checkpoint');
    else this.log.warn({ checkpoint: name }, 'ignored a checkpoint that this version cannot read');
    return data;
  }

  /** Schedules a write. `read` is called then, so a burst of changes costs one call. */
  save(name: string, read: () => unknown): void {
    if (this.isClosed) return;
    this.dirty.set(name, read);
    this.alarm.ringWithin(WRITE_DELAY_MS);
  }

  isPersistent(name: string): boolean {
    return this.persistent.has(name);
  }

  /** Reaches the file with the next write. */
  setPersistent(name: string, isPersistent: boolean): void {
    if (isPersistent) this.persistent.add(name);
    else this.persistent.delete(name);
  }

  /** Writes the file now, unless it is up to date. */
  flush(isPlanned = false): void {
    this.alarm.cancel();
    try {
      for (const [name, read] of this.dirty) if (this.dirty.delete(name)) this.values[name] = read();
      const file: CheckpointFile = { isPlanned, memos: this.values, lasting: [...this.persistent] };
      const [path, text] = [checkpointsPath(this.stateDir), JSON.stringify(file)];
      if (text === this.written && this.failure === undefined && existsSync(path)) return;
      replaceStateFile(path, text);
      this.written = text;
      this.failure = undefined;
    } catch (error) {
      if (this.failure === undefined)
        this.log.error({ error: messageOf(error) }, 'cannot save the state; a restart would lose packets');
      this.failure = messageOf(error);
    }
  }

  /** Stops writing, and leaves the file in place. */
  close(): void {
    this.isClosed = true;
    this.alarm.cancel();
  }
}
