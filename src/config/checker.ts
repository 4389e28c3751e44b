import { LIMITS } from '../bier/limits.js';
import { isPattern } from '../net/interface-pattern.js';
import { BfrIdLists, MAX_LISTED_BFR_IDS, type BfrIdRange } from './bfr-ids.js';
import { formatPath, type Path, type Report } from './problems.js';

/** Reports the second use of a value that must be unique. */
export class Claims {
  private readonly first = new Map<string | number, Path>();

  constructor(
    private readonly report: Report,
    private readonly remedy: string,
  ) {}

  claim(value: string | number, path: Path): void {
    const earlier = this.first.get(value);
    if (earlier) this.report(path, `${value} is already used at ${formatPath(earlier)}; ${this.remedy}`);
    else this.first.set(value, path);
  }

  placeOf(value: string | number): Path | undefined {
    return this.first.get(value);
  }
}

/** Counts distinct items, and reports the first item over the limit. */
export class Quota {
  private readonly seen = new Set<string>();

  constructor(
    private readonly report: Report,
    private readonly limit: number,
    private readonly things: string,
    private readonly remedy = 'remove some',
  ) {}

  take(thing: string, path: Path): void {
    if (this.seen.has(thing)) return;
    this.seen.add(thing);
    if (this.seen.size === this.limit + 1) {
      this.report(path, `there are more than ${this.limit} ${this.things}; ${this.remedy}`);
    }
  }
}

/** The state that the sections of one file share while they are checked against each other. */
export class Checker {
  private readonly portRoles: Claims;
  private readonly ports: Quota;
  private readonly lists = new BfrIdLists();
  private listsAreFull = false;

  constructor(readonly report: Report) {
    this.portRoles = new Claims(report, 'list an interface once: it has one role, in one instance');
    this.ports = new Quota(report, LIMITS.ports, 'interfaces');
  }

  usePort(name: string, path: Path): void {
    this.portRoles.claim(name, path);
    if (!isPattern(name)) this.ports.take(name, path);
  }

  bfrIds(ranges: readonly BfrIdRange[], path: Path): readonly number[] {
    const bfrIds = this.lists.expand(ranges);
    if (!bfrIds && !this.listsAreFull) {
      this.listsAreFull = true;
      const what = `the distinct lists hold more than ${MAX_LISTED_BFR_IDS} BFR-ids together`;
      this.report(path, `${what}; shorten them, or let more flows have the same list`);
    }
    return bfrIds ?? [];
  }
}
