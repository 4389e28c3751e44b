/** A misconfiguration that the operator should know of. */
export interface Warning {
  readonly message: string;
  readonly fields: Record<string, unknown>;
}

/** Logs each warning when it first appears, and not again with every computation that finds it. */
export class Warnings {
  private active = new Set<string>();

  constructor(private readonly log: (warning: Warning) => void) {}

  replace(warnings: readonly Warning[]): void {
    const before = this.active;
    this.active = new Set();
    for (const warning of warnings) {
      const key = JSON.stringify(warning);
      this.active.add(key);
      if (!before.has(key)) this.log(warning);
    }
  }
}
