// The little that a protocol cannot learn again without disturbing its neighbours, kept for the next daemon.
import { existsSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { Alarm } from '../../util/alarm.js';
import { systemClock } from '../../util/clock.js';
import { messageOf, unlessReadOnly } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import { requireOwnFile } from '../kernel/journal.js';

const GATHER_MS = 10;

const fileSchema = z.object({
  isPlanned: z.boolean(),
  memos: z.record(z.string(), z.unknown()),
  /** The names of the memos that outlast a stop. */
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

/** Undefined if there are none, or the file cannot be trusted. */
function readLasting(stateDir: string): CheckpointFile | undefined {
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

function writeMemos(stateDir: string, text: string): void {
  const path = checkpointsPath(stateDir);
  rmSync(`${path}.new`, { force: true });
  writeFileSync(`${path}.new`, text, { flag: 'wx', mode: 0o600 });
  renameSync(`${path}.new`, path);
}

/** Leaves only those that outlast a stop. */
export function removeCheckpoints(stateDir: string): void {
  const lasting = readLasting(stateDir);
  try {
    if (lasting) writeMemos(stateDir, JSON.stringify(lasting));
  } catch {
    // On a full disk the others stay too. A cold start does not read them.
  }
  for (const suffix of lasting ? ['.new'] : ['', '.new'])
    unlessReadOnly(() => rmSync(checkpointsPath(stateDir) + suffix, { force: true }));
}

export class Checkpoints {
  /** Why the file is behind. */
  failure: string | undefined;
  private readonly inherited: CheckpointFile | undefined;
  private readonly lasting: Set<string>;
  private readonly values: Record<string, unknown>;
  private readonly stale = new Map<string, () => unknown>();
  private readonly alarm = new Alarm(systemClock, () => this.flush());
  private saved = '';
  private isClosed = false;

  constructor(
    private readonly stateDir: string,
    inherited: CheckpointFile | undefined,
    private readonly log: Log,
  ) {
    this.inherited = inherited ?? readLasting(stateDir);
    this.values = { ...this.inherited?.memos };
    this.lasting = new Set(this.inherited?.lasting);
  }

  get wasPlanned(): boolean {
    return this.inherited?.isPlanned ?? false;
  }

  /** Undefined if the daemon before left none, or one of another shape. */
  restore<Memo>(name: string, schema: z.ZodType<Memo>): Memo | undefined {
    return schema.safeParse(this.inherited?.memos[name]).data;
  }

  /** `read` is called soon, once for many changes. */
  save(name: string, read: () => unknown): void {
    if (this.isClosed) return;
    this.stale.set(name, read);
    this.alarm.ringWithin(GATHER_MS);
  }

  isPersistent(name: string): boolean {
    return this.lasting.has(name);
  }

  /** It is saved with the memo's next change. */
  setPersistent(name: string, isPersistent: boolean): void {
    if (isPersistent) this.lasting.add(name);
    else this.lasting.delete(name);
  }

  flush(isPlanned = false): void {
    this.alarm.cancel();
    try {
      for (const [name, read] of this.stale) if (this.stale.delete(name)) this.values[name] = read();
      const text = JSON.stringify({
        isPlanned,
        memos: this.values,
        lasting: [...this.lasting],
      } satisfies CheckpointFile);
      if (text === this.saved && this.failure === undefined && existsSync(checkpointsPath(this.stateDir)))
        return;
      writeMemos(this.stateDir, text);
      this.saved = text;
      this.failure = undefined;
    } catch (error) {
      if (this.failure === undefined)
        this.log.error({ error: messageOf(error) }, 'cannot save the state; a restart would lose packets');
      this.failure = messageOf(error);
    }
  }

  /** The file stays. */
  close(): void {
    this.isClosed = true;
    this.alarm.cancel();
  }
}
