/** One line of `bierctl doctor`. Scripts rely on these fields. */
export interface Finding {
  readonly check: string;
  /** `error`: bierd will not start, or traffic will be lost. `note`: it cannot be judged from here. */
  readonly level: 'ok' | 'note' | 'warning' | 'error';
  readonly message: string;
  readonly remedy?: string;
}

export const ok = (check: string, message: string): Finding => ({ check, level: 'ok', message });

type WithRemedy = (check: string, message: string, remedy: string) => Finding;

export const note: WithRemedy = (check, message, remedy) => ({ check, level: 'note', message, remedy });
export const warning: WithRemedy = (check, message, remedy) => ({ check, level: 'warning', message, remedy });
export const error: WithRemedy = (check, message, remedy) => ({ check, level: 'error', message, remedy });

/** The problems, or one line that says there are none. */
export function orOk(problems: Iterable<Finding>, check: string, message: string): Finding[] {
  const found = [...problems];
  return found.length > 0 ? found : [ok(check, message)];
}
