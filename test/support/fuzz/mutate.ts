// Damages valid inputs. `below(n)` gives a whole number under n.

const EDGE_BYTES = [0, 1, 2, 4, 8, 16, 32, 33, 64, 0x7f, 0x80, 0x81, 0xe0, 0xfe, 0xff];
const EDGE_NUMBERS = ['0', '1', '2', '64', '255', '256', '4096', '65535', '65536', '4294967296'];
const EDGE_WORDS = [
  ...['', '-1', '1e999', '0.5', '1-65535', '9-1'],
  ...[
    'null',
    'true',
    '[]',
    '{}',
    '[[]]',
    '""',
    '"\\u0000"',
    '"\\ud800"',
    '__proto__',
    'constructor',
    '*a',
    '&a',
  ],
  ...[
    '::',
    '::/0',
    '0.0.0.0',
    '0.0.0.0/0',
    'ff02::1',
    '224.0.0.1',
    'fe80::1%lo',
    '::ffff:1.2.3.4',
    '0ms',
    '999h',
  ],
  'x'.repeat(300),
  '['.repeat(2000),
];

export const pick = (below, list) => list[below(list.length)];

function splice(bytes, at, removed, ...inserted) {
  return Buffer.concat([bytes.subarray(0, at), ...inserted, bytes.subarray(at + removed)]);
}

function pieceOf(below, bytes) {
  const at = below(bytes.length);
  return bytes.subarray(at, at + 1 + below(40));
}

/** Each takes `(bytes, at, below, seeds)`. These keep the length, and so get past length checks. */
const OVERWRITES = [
  (bytes, at, below) => splice(bytes, at, 1, Buffer.of(bytes[at] ^ (1 << below(8)))),
  (bytes, at, below) => splice(bytes, at, 1, Buffer.of(bytes[at] + below(9) - 4)),
  (bytes, at, below) => splice(bytes, at, 1, Buffer.of(below(256))),
  (bytes, at, below) => splice(bytes, at, 1, Buffer.of(pick(below, EDGE_BYTES))),
  (bytes, at, below) =>
    Buffer.from(bytes).fill(255 * below(2), at, Math.min(bytes.length, at + (2 << below(4)))),
  (bytes, at, below, seeds) => {
    const piece = pieceOf(below, pick(below, seeds)).subarray(0, bytes.length - at);
    return splice(bytes, at, piece.length, piece);
  },
];
const RESIZES = [
  (bytes, at) => bytes.subarray(0, at),
  (bytes, at, below) => splice(bytes, at, 1 + below(16)),
  (bytes, at, below, seeds) => splice(bytes, at, 0, pieceOf(below, pick(below, seeds))),
  (bytes, at, below) =>
    splice(bytes, at, 0, ...Array(below(64)).fill(bytes.subarray(at, at + 1 + below(24)))),
];

export function damageBytes(bytes, below, seeds) {
  return pick(below, below(4) ? OVERWRITES : RESIZES)(bytes, below(bytes.length), below, seeds);
}

const wordsOf = (bytes) => [...bytes.toString('latin1').matchAll(/[\w./-]+(?::+[\w./]+)*/g)];

/** Mostly replaces a word, so that the syntax holds and the checks of values are reached. */
export function damageText(bytes, below, seeds) {
  const isNumber = below(3) === 0;
  const word = pick(below, isNumber ? [...bytes.toString('latin1').matchAll(/\d+/g)] : wordsOf(bytes));
  if (!word || below(5) === 0) return damageBytes(bytes, below, seeds);
  const others = isNumber ? EDGE_NUMBERS : below(2) ? EDGE_WORDS : wordsOf(pick(below, seeds)).map(String);
  const other = pick(below, others);
  return splice(bytes, word.index, word[0].length, Buffer.from(other, 'latin1'));
}
