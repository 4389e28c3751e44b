import { EVENT_ID, getScalarValue, SCALAR_STYLE } from 'js-yaml';
import type { Event, MappingEvent, ScalarEvent, SequenceEvent } from 'js-yaml';
import { quote, SyntaxProblem, type Path } from '../problems.js';
import { parseSyntax } from './syntax.js';

/** Every scalar is its text; an empty one, `~` and `null` are null. */
export type Value = string | null | Value[] | { [key: string]: Value };

/** A value, and where it and its parts were written. */
export interface Tree {
  readonly value: Value;
  readonly offset: number;
  /** The size with all aliases expanded: one unit per value and per 16 characters. */
  readonly weight: number;
  readonly items?: readonly Tree[];
  readonly entries?: ReadonlyMap<string, Entry>;
}

interface Entry {
  readonly keyOffset: number;
  readonly tree: Tree;
}

const MAX_ALIASED_WEIGHT = 5_000_000;
const NULL = /^(|~|null|Null|NULL)$/;
const STANDARD_TAG = /^!!(str|int|bool|null|seq|map)$/;

class TreeBuilder {
  private readonly anchors = new Map<string, Tree>();
  private readonly path: PropertyKey[] = [];
  private aliasedWeight = 0;
  private position = 0;
  /** The offset of the latest event that has one. An empty value has no offset of its own. */
  private offset = 0;

  constructor(
    private readonly text: string,
    private readonly events: readonly Event[],
  ) {}

  /** A stray `---` opens an empty document, which does no harm. */
  onlyDocument(): Tree {
    let root: Tree = { value: null, offset: 0, weight: 1 };
    while (this.events[this.position++]?.type === EVENT_ID.DOCUMENT) {
      while (!this.closes()) {
        const tree = this.node();
        if (root.value === null) root = tree;
        else if (tree.value !== null) {
          this.fail(tree.offset, 'a second YAML document starts here; keep one per file');
        }
      }
    }
    return root;
  }

  /** Steps over the end of a document, list or mapping, if that comes next. */
  private closes(): boolean {
    const isEnd = this.events[this.position]?.type === EVENT_ID.POP;
    if (isEnd) this.position++;
    return isEnd;
  }

  private node(): Tree {
    const event = this.events[this.position++];
    if (!event || event.type === EVENT_ID.DOCUMENT || event.type === EVENT_ID.POP) {
      throw new Error('the YAML parser gave no value where one was due');
    }
    const anchor = event.anchorStart < 0 ? '' : this.text.slice(event.anchorStart, event.anchorEnd);
    if (event.type === EVENT_ID.ALIAS) return this.follow(anchor, event.anchorStart - 1);
    if (event.tagStart >= 0) this.checkTag(event.tagStart, event.tagEnd);
    const tree = event.type === EVENT_ID.SCALAR ? this.scalar(event) : this.collection(event);
    if (anchor) this.anchors.set(anchor, tree);
    return tree;
  }

  private fail(offset: number, message: string): never {
    throw new SyntaxProblem(offset, message, this.path);
  }

  private checkTag(start: number, end: number): void {
    const tag = this.text.slice(start, end);
    if (STANDARD_TAG.test(tag)) return;
    this.fail(start, `the tag ${quote(tag)} is not supported; remove it, or quote the value`);
  }

  /** An anchor is known only once its value is complete, so there can be no cycle. */
  private follow(anchor: string, offset: number): Tree {
    const tree = this.anchors.get(anchor);
    if (!tree) this.fail(offset, `the alias ${quote(anchor)} has no anchor; define one with & further up`);
    this.aliasedWeight += tree.weight;
    if (this.aliasedWeight > MAX_ALIASED_WEIGHT) {
      this.fail(
        offset,
        `aliases expand to more than ${MAX_ALIASED_WEIGHT} values; use fewer or smaller ones`,
      );
    }
    return { ...tree, offset };
  }

  private scalar(event: ScalarEvent): Tree {
    const offset = (this.offset = Math.max(this.offset, event.valueStart));
    const text = getScalarValue(this.text, event);
    if (text.includes('\ufffd')) this.fail(offset, 'this text is not valid UTF-8; save the file as UTF-8');
    const value = event.style === SCALAR_STYLE.PLAIN && NULL.test(text) ? null : text;
    return { value, offset, weight: 1 + (text.length >> 4) };
  }

  private collection({ type, start }: SequenceEvent | MappingEvent): Tree {
    this.offset = start;
    return type === EVENT_ID.SEQUENCE ? this.list(start) : this.map(start);
  }

  private child(step: PropertyKey): Tree {
    this.path.push(step);
    const tree = this.node();
    this.path.pop();
    return tree;
  }

  private list(offset: number): Tree {
    const items: Tree[] = [];
    while (!this.closes()) items.push(this.child(items.length));
    const weight = items.reduce((sum, item) => sum + item.weight, 1);
    return { value: items.map((item) => item.value), offset, weight, items };
  }

  private map(offset: number): Tree {
    const entries = new Map<string, Entry>();
    let weight = 1;
    while (!this.closes()) {
      const { value: key, offset: keyOffset, weight: keyWeight } = this.node();
      if (typeof key !== 'string' || key === '__proto__')
        this.fail(keyOffset, 'not a key; write "name: value"');
      if (entries.has(key)) {
        throw new SyntaxProblem(keyOffset, 'this key is given twice; keep one', [...this.path, key]);
      }
      const tree = this.child(key);
      entries.set(key, { keyOffset, tree });
      weight += keyWeight + tree.weight;
    }
    this.merge(entries);
    const value: Record<string, Value> = {};
    for (const [key, { tree }] of entries) value[key] = tree.value;
    return { value, offset, weight, entries };
  }

  /** Replaces `<<` by the keys that it brings. Keys written out win, then earlier sources. */
  private merge(entries: Map<string, Entry>): void {
    const merged = entries.get('<<')?.tree;
    if (!merged) return;
    entries.delete('<<');
    for (const source of merged.items ?? [merged]) {
      if (!source.entries) this.fail(source.offset, '<< merges only mappings; give it an alias of one');
      for (const [key, entry] of source.entries) if (!entries.has(key)) entries.set(key, entry);
    }
  }
}

/** Throws a SyntaxProblem. */
export function parseTree(text: string): Tree {
  return new TreeBuilder(text, parseSyntax(text)).onlyDocument();
}

/** Where the key or list item at `path` starts or, if it is missing, the nearest one above it. */
export function offsetOf(root: Tree, path: Path): number {
  let tree = root;
  let offset = root.offset;
  for (const step of path) {
    // One item written without brackets is item 0.
    if (step === 0 && !tree.items) continue;
    const entry = tree.entries?.get(String(step));
    const next = entry?.tree ?? tree.items?.[Number(step)];
    if (!next) break;
    offset = entry?.keyOffset ?? next.offset;
    tree = next;
  }
  return offset;
}
