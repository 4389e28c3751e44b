// The little that a protocol cannot learn again without disturbing its neighbours, kept for the next daemon.
import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { Alarm } from '../net/alarm.js';
import { systemClock } from '../net/clock.js';
import { messageOf } from '../net/errors.js';
import type { Log } from '../net/log.js';

const GATHER_MS = 10;

const fileSchema = z.object({ isPlanned: z.boolean(), memos: z.record(z.string(), z.unknown()) });
export type MemoFile = z.output<typeof fileSchema>;

export function memosPath(stateDir: string): string {
  return join(stateDir, 'memos.json');
}

export function readMemos(stateDir: string): MemoFile {
  try {
    return fileSchema.parse(JSON.parse(readFileSync(memosPath(stateDir), 'utf8')));
  } catch {
    throw new Error("the protocols' memos are missing or damaged");
  }
}

export function removeMemos(stateDir: string): void {
  for (const suffix of ['', '.new']) rmSync(memosPath(stateDir) + suffix, { force: true });
}

export class Memos {
  private readonly values: Record<string, unknown>;
  private readonly stale = new Map<string, () => unknown>();
  private readonly alarm = new Alarm(systemClock, () => this.save());
  private saved = '';
  private isClosed = false;

  constructor(
    private readonly stateDir: string,
    private readonly inherited: MemoFile | undefined,
    private readonly log: Log,
  ) {
    this.values = { ...inherited?.memos };
  }

  get wasPlanned(): boolean {
    return this.inherited?.isPlanned ?? false;
  }

  /** Undefined if the daemon before left none, or one of another shape. */
  recall<Memo>(name: string, schema: z.ZodType<Memo>): Memo | undefined {
    return schema.safeParse(this.inherited?.memos[name]).data;
  }

  /** `read` is called soon, once for many changes. */
  remember(name: string, read: () => unknown): void {
    if (this.isClosed) return;
    this.stale.set(name, read);
    this.alarm.ringWithin(GATHER_MS);
  }

  save(isPlanned = false): void {
    const path = memosPath(this.stateDir);
    this.alarm.cancel();
    try {
      for (const [name, read] of this.stale) if (this.stale.delete(name)) this.values[name] = read();
      const text = JSON.stringify({ isPlanned, memos: this.values } satisfies MemoFile);
      if (text === this.saved) return;
      rmSync(`${path}.new`, { force: true });
      writeFileSync(`${path}.new`, text, { flag: 'wx', mode: 0o600 });
      renameSync(`${path}.new`, path);
      this.saved = text;
    } catch (error) {
      this.log.error({ error: messageOf(error) }, 'cannot save the state; a restart would lose packets');
    }
  }

  /** The file stays. */
  close(): void {
    this.isClosed = true;
    this.alarm.cancel();
  }
}
