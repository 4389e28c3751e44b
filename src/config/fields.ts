// The parts that schemas are built from. Add zod's `.optional()` or `.default(value)` to any of them.
import { z } from 'zod';
import { BITSTRING_LENGTHS, MAX_BFR_ID } from '../bier/bitstring.js';
import { ENCAPSULATIONS } from '../bier/header.js';
import {
  familyOf,
  formatPrefix,
  hostPrefix,
  isLinkLocal,
  isMulticast,
  isRoutableGroup,
  networkOf,
  parseAddress,
  parsePrefix,
  type Address,
  type Prefix,
} from '../net/address.js';
import { mergeRanges, parseRanges } from './bfr-ids.js';
import { mismatch, reporter, validate } from './issues.js';
import { MAX_COLLECTED, quote } from './problems.js';
import { writtenAs } from './written-forms.js';

/** A field's reader returns this to refuse a value with a message of its own. */
export class Refusal {
  constructor(readonly message: string) {}
}

/** A single value. `read` parses its text, and returns undefined if the text is not what `expected` describes. */
export function scalar<T>(expected: string, read: (text: string) => T | Refusal | undefined): z.ZodType<T> {
  const schema = z.transform((input: unknown, context) => {
    const value = typeof input === 'string' ? read(input.trim()) : undefined;
    if (value !== undefined && !(value instanceof Refusal)) return value;
    reporter(context)([], value instanceof Refusal ? value.message : mismatch(input, expected));
    return z.NEVER;
  });
  return writtenAs({ kind: 'text', expected }, schema);
}

/** Known keys only. A key with nothing under it is an empty mapping. */
export function mapping<Shape extends z.ZodRawShape>(shape: Shape): z.ZodType<z.output<z.ZodObject<Shape>>> {
  return z.preprocess((input) => (input === null ? {} : input), z.strictObject(shape));
}

/** One item may be written without the brackets. A key with nothing under it is an empty list. */
export function list<T>(item: z.ZodType<T>): z.ZodType<T[]> {
  const schema = z.transform((input: unknown, context) => {
    const report = reporter(context);
    if (input === undefined) report([], mismatch(input, 'a list of values'));
    const inputs: unknown[] = Array.isArray(input)
      ? input
      : input === null || input === undefined
        ? []
        : [input];
    const values: T[] = [];
    for (const [index, entry] of inputs.entries()) {
      if (context.issues.length >= MAX_COLLECTED) break;
      const result = validate(item, entry);
      if (!result.problems) values.push(result.value);
      else for (const { path, message } of result.problems) report([index, ...path], message);
    }
    return values;
  });
  return writtenAs({ kind: 'list', item }, schema);
}

/** A mapping that may be abbreviated to the value of its `name` key. */
export function named<T>(item: z.ZodType<T>): z.ZodType<T> {
  const schema = z.preprocess((input) => (typeof input === 'string' ? { name: input } : input), item);
  return writtenAs({ kind: 'named', item }, schema);
}

export function nonEmptyList<T>(item: z.ZodType<T>, remedy: string): z.ZodType<T[]> {
  return list(item).refine((items) => items.length > 0, `is empty; ${remedy}`);
}

/** Decimal, or hexadecimal after 0x. */
export function integer(min: number, max: number): z.ZodType<number> {
  const expected = `a whole number from ${min} to ${max}`;
  const schema = scalar(expected, (text) => {
    if (/^0\d+$/.test(text))
      return new Refusal(`${quote(text)} could be octal or decimal; drop the leading zero`);
    if (!/^(\d+|0x[\da-f]+)$/i.test(text)) return undefined;
    const value = Number(text);
    return value >= min && value <= max
      ? value
      : new Refusal(`${quote(text)} is out of range; write ${expected}`);
  });
  return writtenAs({ kind: 'integer', min, max }, schema);
}

export const boolean = writtenAs(
  { kind: 'boolean' },
  scalar('true or false', (text) => {
    if (/^(true|yes|on)$/i.test(text)) return true;
    return /^(false|no|off)$/i.test(text) ? false : undefined;
  }),
);

/** One of the listed words or numbers, case-insensitive. */
export function choice<const T extends string | number>(values: readonly T[]): z.ZodType<T> {
  const expected = `one of ${values.join(', ')}`;
  const schema = scalar(expected, (text) => {
    const word = text.toLowerCase();
    return values.find((value) => String(value) === word);
  });
  return writtenAs({ kind: 'choice', values }, schema);
}

const MILLISECONDS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

/** As `5ms`, `1.5s`, `2m` or `1h`; the value and the bounds are in milliseconds. */
export function duration(min: number, max: number): z.ZodType<number> {
  const show = (ms: number): string => (ms % 1000 === 0 ? `${ms / 1000}s` : `${ms}ms`);
  return scalar(`a time from ${show(min)} to ${show(max)}, with its unit (ms, s, m or h)`, (text) => {
    const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?(ms|s|m|h)$/.exec(text) ?? [];
    const value = Math.round(Number(amount) * (MILLISECONDS[unit] ?? NaN) * 1000) / 1000;
    return value >= min && value <= max ? value : undefined;
  });
}

/** Free text on one line, such as a password. Error messages never quote the value. */
export function text(maxBytes: number): z.ZodType<string> {
  const expected = `text of 1 to ${maxBytes} bytes on one line`;
  return scalar(expected, (written) => {
    const fits = /^\P{Cc}+$/u.test(written) && Buffer.byteLength(written) <= maxBytes;
    return fits ? written : new Refusal(`is not valid here; write ${expected}`);
  });
}

export const name = scalar('a name of up to 64 letters, digits, "-", "_" and "."', (text) => {
  return /^[\w.-]{1,64}$/.test(text) ? text : undefined;
});

/** The kernel's rule (dev_valid_name), less control characters; "%" would make the name a template. */
export const interfaceName = scalar(
  'an interface name: 1 to 15 bytes, without spaces, "/", ":" or "%"',
  (text) => {
    const isValid = /^[^\s/:%\p{C}]+$/u.test(text) && !/^\.\.?$/.test(text);
    return isValid && Buffer.byteLength(text) <= 15 ? text : undefined;
  },
);

export const address = scalar('an IPv4 or IPv6 address', parseAddress);

/** Whether routers forward packets from this address. Unique local and private addresses count. */
function isRoutableUnicast(address: Address): boolean {
  const special = familyOf(address) === 4 ? /^(0|127)\.|^255\.255\.255\.255$/ : /^::|^fe[c-f]\w:/;
  return !special.test(address) && !isMulticast(address) && !isLinkLocal(address);
}

export const unicastAddress = scalar('a unicast address that is neither loopback nor link-local', (text) => {
  const parsed = parseAddress(text);
  return parsed !== undefined && isRoutableUnicast(parsed) ? parsed : undefined;
});

/** The address of a router on a link. Link-local is allowed, because IPv6 protocols identify neighbours by it. */
export const neighborAddress = scalar('a unicast address, as 192.0.2.2 or fe80::2', (text) => {
  const parsed = parseAddress(text);
  return parsed !== undefined && (isRoutableUnicast(parsed) || isLinkLocal(parsed)) ? parsed : undefined;
});

/** May be written with /128. */
export const globalIpv6Address = scalar('one global-scope unicast IPv6 address, as 2001:db8::1', (text) => {
  const parsed = parseAddress(text.replace(/\/128$/, ''));
  return parsed !== undefined && familyOf(parsed) === 6 && isRoutableUnicast(parsed) ? parsed : undefined;
});

/** May be written with /128 or /32. */
export const routerAddress = scalar(
  'one global-scope unicast address, as 2001:db8::1 or 192.0.2.1',
  (text) => {
    const parsed = parsePrefix(text);
    const isHost = parsed && parsed.length === hostPrefix(parsed.address).length;
    return isHost && isRoutableUnicast(parsed.address) ? parsed.address : undefined;
  },
);

export const groupAddress = scalar('a multicast group, as 232.1.1.1 or ff3e::8000:1', (text) => {
  const parsed = parseAddress(text);
  if (parsed === undefined || !isMulticast(parsed)) return undefined;
  if (isRoutableGroup(parsed)) return parsed;
  return new Refusal(
    `${parsed} never leaves its link; use a group outside 224.0.0.0/24, or of IPv6 scope 3 or more`,
  );
});

function withoutHostBits(parsed: Prefix): Prefix | Refusal {
  if (parsed.length === hostPrefix(parsed.address).length) return parsed;
  const network = networkOf(parsed);
  if (network.address === parsed.address) return parsed;
  return new Refusal(
    `${formatPrefix(parsed)} has host bits set; write ${formatPrefix(network)}, or a longer prefix`,
  );
}

/** A bare address is a host prefix. */
export const prefix = scalar('a prefix, as 198.51.100.0/24 or 2001:db8::/64', (text) => {
  const parsed = parsePrefix(text);
  return parsed && withoutHostBits(parsed);
});

export const ipv6Prefix = scalar('an IPv6 prefix, as 2001:db8::/64', (text) => {
  const parsed = parsePrefix(text);
  return parsed && familyOf(parsed.address) === 6 ? withoutHostBits(parsed) : undefined;
});

export const dataplaneMode = choice(['auto', 'xdp', 'tc']);

export const subDomainId = integer(0, 255);
export const bfrId = integer(1, MAX_BFR_ID);

export const bsl = choice(BITSTRING_LENGTHS);
export const encapsulation = choice(ENCAPSULATIONS);

const BFR_IDS = `BFR-ids from 1 to ${MAX_BFR_ID} and rising ranges of them, as [2, 5-9]`;

/** `[2, 5-9]`, `2` or `"2,5-9"`, as ascending ranges that do not touch. */
export const bfrIdRanges = nonEmptyList(scalar(BFR_IDS, parseRanges), `write ${BFR_IDS}`).transform(
  (ranges) => {
    return mergeRanges(ranges.flat());
  },
);
