import type { Complaint } from './bier-routes.js';
import type { Context } from '../isis/context.js';

/** Logs each problem when it arises, and not again with every run of SPF. */
export class Complaints {
  private standing = new Set<string>();

  constructor(private readonly context: Context) {}

  replace(complaints: readonly Complaint[]): void {
    const before = this.standing;
    this.standing = new Set();
    for (const complaint of complaints) {
      const key = JSON.stringify(complaint);
      this.standing.add(key);
      if (!before.has(key)) this.context.warn(complaint.fields, complaint.message);
    }
  }
}
