// Fragments of a router's configuration, and how they are merged.
import type { Path } from '../config/problems.js';

export type Setting = string | number | boolean | null | undefined | readonly Setting[] | Fragment;

/** Keys as in the configuration file. An undefined value is left out. */
export interface Fragment {
  readonly [key: string]: Setting;
}

export function isMapping(value: unknown): value is Fragment {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function isList(value: Setting): value is readonly Setting[] {
  return Array.isArray(value);
}

/** As in the configuration file, one item may stand for a list of it. */
export function itemsOf(value: Setting): readonly Setting[] {
  if (value === null || value === undefined) return [];
  return isList(value) ? value : [value];
}

export function settingAt(value: Setting, key: string): Setting {
  return isMapping(value) && Object.hasOwn(value, key) ? value[key] : undefined;
}

/** The `name` or `id` by which a list item is merged. */
export function identityOf(item: Setting): string | undefined {
  const identity = settingAt(item, 'name') ?? settingAt(item, 'id');
  return typeof identity === 'string' || typeof identity === 'number' ? String(identity) : undefined;
}

function mergeItems(base: readonly Setting[], items: readonly Setting[]): Setting[] {
  const merged = [...base];
  for (const item of items) {
    const index = base.findIndex((each) => identityOf(each) === identityOf(item));
    if (index < 0) merged.push(item);
    else merged[index] = mergeSettings(merged[index], item);
  }
  return merged;
}

function mergeSettings(base: Setting, over: Setting): Setting {
  if (over === undefined) return base;
  if (over === null) return base ?? null;
  const items = itemsOf(over);
  const areNamed = items.length > 0 && items.every((item) => identityOf(item) !== undefined);
  if (areNamed && (isList(base) || isList(over))) return mergeItems(itemsOf(base), items);
  return isMapping(base) && isMapping(over) ? merge(base, over) : over;
}

/** Later fragments win. Mappings are merged by key and lists by `name` or `id`; any other list is replaced. */
export function merge(...fragments: readonly Fragment[]): Fragment {
  const merged = new Map<string, Setting>();
  for (const [key, value] of fragments.flatMap((fragment) => Object.entries(fragment))) {
    merged.set(key, mergeSettings(merged.get(key), value));
  }
  return Object.fromEntries(merged);
}

/** Converts every scalar to text, as the configuration's schema expects. */
export function asText(value: Setting): Setting {
  if (isList(value)) return value.map(asText);
  if (!isMapping(value)) return value === null || value === undefined ? value : String(value);
  const entries = Object.entries(value).filter(([, setting]) => setting !== undefined);
  return Object.fromEntries(entries.map(([key, setting]) => [key, asText(setting)]));
}

/** Translates `path` in `merged` to the path of the same value in `fragment`. Undefined if `fragment` lacks it. */
export function pathWithin(fragment: Setting, merged: Setting, path: Path): Path | undefined {
  const [step, ...rest] = path;
  if (fragment === undefined) return undefined;
  if (step === undefined) return [];
  const isIndex = typeof step === 'number';
  const value = isIndex ? itemsOf(merged)[step] : settingAt(merged, String(step));
  // A missing key is blamed on the mapping that lacks it.
  if (value === undefined) return path;
  const identity = identityOf(value);
  const ownStep =
    isIndex && identity !== undefined
      ? itemsOf(fragment).findIndex((item) => identityOf(item) === identity)
      : step;
  const own = isIndex ? itemsOf(fragment)[Number(ownStep)] : settingAt(fragment, String(step));
  const below = pathWithin(own, value, rest);
  return below && [ownStep, ...below];
}
