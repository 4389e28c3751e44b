// Patterns of interface names, as in a shell: `*` stands for any characters, and `?` for one.

export function isPattern(name: string): boolean {
  return /[*?]/.test(name);
}

/** Whether a name matches any of the patterns. One without a wildcard matches only itself. */
export function matcherOf(patterns: readonly string[]): (name: string) => boolean {
  if (patterns.length === 0) return () => false;
  const sources = patterns.map((pattern) =>
    pattern
      .replace(/[\\^$.+()[\]{}|]/g, '\\$&')
      .replace(/\*+/g, '.*')
      .replace(/\?/g, '.'),
  );
  const expression = new RegExp(`^(?:${sources.join('|')})$`, 'u');
  return (name) => expression.test(name);
}
