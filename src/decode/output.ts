// A decoded frame as a line of JSON, or as text for people.
import { formatBfrIds } from '../bier/bitstring.js';
import { printable, printableJson } from '../util/text.js';
import type { DecodedFrame } from './decoder.js';
import type { Fields } from './frame.js';

const PROTOCOL_WIDTH = 9;
const ID_LISTS = ['bfrIds', 'bits'];

/** RFC 3339 in UTC, with nine decimals. Undefined for a time that no date can hold. */
function timeOf(nanoseconds: bigint | undefined): string | undefined {
  if (nanoseconds === undefined || nanoseconds < 0n) return undefined;
  const date = new Date(Number(nanoseconds / 1_000_000n));
  if (Number.isNaN(date.getTime())) return undefined;
  return `${date.toISOString().slice(0, -1)}${String(nanoseconds % 1_000_000n).padStart(6, '0')}Z`;
}

function bytesAsHex(this: Fields, key: string, value: unknown): unknown {
  const original = this[key];
  return Buffer.isBuffer(original) ? original.toString('hex') : value;
}

export function formatJson({ number, record, layers, error }: DecodedFrame): string {
  const object: Fields = {
    frame: number,
    time: timeOf(record.nanoseconds),
    length: record.length,
    interface: record.interface,
    direction: record.direction,
    comments: record.comments?.length ? record.comments : undefined,
    protocols: layers.map(({ protocol }) => protocol),
  };
  for (const { protocol, fields } of layers) {
    let level = object;
    while (protocol in level) level = (level.inner ??= {}) as Fields;
    level[protocol] = fields;
  }
  return `${printableJson(JSON.stringify({ ...object, error }, bytesAsHex))}\n`;
}

function isFields(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null && !Array.isArray(value) && !Buffer.isBuffer(value);
}

function kebab(key: string): string {
  return key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

function formatValue(key: string, value: unknown): string {
  if (Buffer.isBuffer(value)) return value.toString('hex');
  if (!Array.isArray(value)) return String(value);
  if (ID_LISTS.includes(key)) return formatBfrIds(value as number[]) || 'none';
  return value.map((item) => (Array.isArray(item) ? `{${item.join(' ')}}` : String(item))).join(' ');
}

/** One line of the plain fields, then indented lines for the nested ones. What is false or empty is left out. */
function linesOf({ source, destination, ...rest }: Fields): [string, ...string[]] {
  const isRoute = typeof source === 'string' && typeof destination === 'string';
  const words = isRoute ? [`${source} > ${destination}`] : [];
  const nested: string[] = [];
  for (const [key, value] of Object.entries(isRoute ? rest : { source, destination, ...rest })) {
    const items: unknown[] = Array.isArray(value) ? value : [value];
    if (value === undefined || value === false || (items.length === 0 && !ID_LISTS.includes(key))) continue;
    if (!isFields(items[0])) {
      if (key === 'type' && typeof value === 'string') words.unshift(value);
      else words.push(value === true ? kebab(key) : `${kebab(key)} ${formatValue(key, value)}`);
      continue;
    }
    for (const [first, ...more] of items.filter(isFields).map(linesOf)) {
      nested.push(`${kebab(key)}: ${first}`);
      for (const line of more) nested.push(`  ${line}`);
    }
  }
  return [words.join(', '), ...nested];
}

export function formatText({ number, record, layers, error }: DecodedFrame): string {
  const place = [record.interface, record.direction].filter(Boolean).join(' ');
  const heading = [number, timeOf(record.nanoseconds), place, `${record.length} bytes`].filter(Boolean);
  const row = (label: string, text: string): string => `  ${label.padEnd(PROTOCOL_WIDTH)} ${text}`;
  const lines = [
    heading.join('  '),
    ...(record.comments ?? []).map((comment) => row('comment', comment)),
    ...layers.flatMap(({ protocol, fields }) => {
      const [first, ...more] = linesOf(fields);
      const all = first === '' && more.length > 0 ? more : [first, ...more];
      return all.map((line, index) => row(index === 0 ? protocol : '', line));
    }),
    ...(error === undefined ? [] : [row('ERROR', error)]),
  ];
  return lines.map((line) => `${printable(line).trimEnd()}\n`).join('');
}
