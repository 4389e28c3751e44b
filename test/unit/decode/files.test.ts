// Capture files, link types and the command itself.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { PcapngWriter } from '../../../src/decode/files/pcapng-writer.js';
import { packageFile } from '../../../src/util/package-file.js';
import {
  bierFrame,
  DATAGRAM,
  decodeFile,
  ethernet,
  hex,
  jsonLines,
  temporaryFile,
  textOf,
} from '../../support/decode.js';
import { outcomeOf, pcapOf } from '../../support/lab/lab.js';

const FRAME = ethernet(0x0800, DATAGRAM);
const PROTOCOLS = ['ethernet', 'ipv4', 'udp'];

function writers(order) {
  const number = (size) => (value) => {
    const bytes = Buffer.alloc(size);
    bytes[`writeUInt${order}`](value, 0, size);
    return bytes;
  };
  const [u16, u32] = [number(2), number(4)];
  const pad = (bytes) => Buffer.concat([bytes, Buffer.alloc(-bytes.length & 3)]);
  const block = (type, ...parts) => {
    const body = pad(Buffer.concat(parts));
    return Buffer.concat([u32(type), u32(body.length + 12), body, u32(body.length + 12)]);
  };
  return {
    u32,
    block,
    pcap: (linkType, frame, magic = 0xa1b2c3d4, length = frame.length) =>
      Buffer.concat([
        u32(magic),
        u16(2),
        u16(4),
        ...[0, 0, 65535, linkType, 86_400, 5, frame.length, length].map(u32),
        frame,
      ]),
    section: block(0x0a0d0d0a, u32(0x1a2b3c4d), u16(1), u16(0), Buffer.alloc(8, 0xff)),
    interface: (linkType, ...options) => block(1, u16(linkType), u16(0), u32(0), ...options),
    packet: (id, ticks, frame) => block(6, ...[id, 0, ticks, frame.length, frame.length].map(u32), frame),
    option: (code, value) => Buffer.concat([u16(code), u16(value.length), pad(value)]),
  };
}
const [LE, BE] = [writers('LE'), writers('BE')];

describe.each([
  ['little', LE, BE],
  ['big', BE, LE],
])('%s-endian', (_, own, other) => {
  test('pcap has microseconds or nanoseconds', async () => {
    expect(await decodeFile(own.pcap(1, FRAME))).toMatchObject([
      { frame: 1, time: '1970-01-02T00:00:00.000005000Z', length: FRAME.length, protocols: PROTOCOLS },
    ]);
    expect((await decodeFile(own.pcap(1, FRAME, 0xa1b23c4d)))[0].time).toBe('1970-01-02T00:00:00.000000005Z');
  });

  test('pcapng has sections, interfaces and foreign blocks, and may come byte by byte', async () => {
    const file = Buffer.concat([
      own.section,
      own.interface(1),
      own.interface(101, own.option(2, Buffer.from('tun0')), own.option(9, Buffer.of(0x82))),
      own.block(0xbad, hex('01020304')),
      own.packet(1, 6, DATAGRAM),
      own.block(3, own.u32(FRAME.length), FRAME),
      other.section,
      other.interface(1),
      other.packet(1, 0, FRAME),
      other.packet(0, 7, FRAME),
    ]);
    expect(await decodeFile([...file].map((byte) => Buffer.of(byte)))).toMatchObject([
      { frame: 1, interface: 'tun0', time: '1970-01-01T00:00:01.500000000Z', protocols: ['ipv4', 'udp'] },
      { frame: 2, protocols: PROTOCOLS },
      { frame: 3, error: 'the file does not describe interface 1' },
      { frame: 4, time: '1970-01-01T00:00:00.000007000Z', protocols: PROTOCOLS },
    ]);
  });
});

test.each([
  [1, '020000000002 020000000001 88a8 0005 8100 0006 0800', ['ethernet', 'vlan', 'vlan']],
  [113, '0004 0001 0006 020000000001 0000 0800', ['cooked']],
  [276, '0800 0000 00000003 0001 00 06 020000000001 0000', ['cooked']],
  [104, '0f00 0800', ['chdlc']],
  [9, 'ff03 0021', ['ppp']],
  [9, '21', ['ppp']],
  [50, 'ff03 0281 003e81ff', ['ppp', 'mpls']],
  [0, '02000000', []],
])('link type %i with the header %s leads to IP', async (linkType, header, protocols) => {
  const [frame] = await decodeFile(LE.pcap(linkType, Buffer.concat([hex(header), DATAGRAM])));
  expect(frame).toMatchObject({
    protocols: [...protocols, 'ipv4', 'udp'],
    ipv4: { destination: '232.1.1.1' },
  });
  expect(frame).not.toHaveProperty('error');
});

test('a frame cut by the snap length is marked, and read as far as it goes', async () => {
  const frame = bierFrame('bierv6', [3]);
  expect(await decodeFile(LE.pcap(1, frame.subarray(0, 110), undefined, frame.length))).toMatchObject([
    { bier: { bfrIds: [3] }, error: `cut: 110 of ${frame.length} bytes were captured` },
  ]);
});

test.each([
  ['pcap', pcapOf([FRAME]), pcapOf([FRAME, FRAME])],
  [
    'pcapng',
    ...[1, 2].map((count) =>
      Buffer.concat([LE.section, LE.interface(1), ...Array(count).fill(LE.packet(0, 0, FRAME))]),
    ),
  ],
])('%s that ends anywhere in a frame has that frame marked', async (_, one, two) => {
  for (let end = one.length + 1; end < two.length; end++) {
    const errors = (await decodeFile(two.subarray(0, end))).map(({ error }) => error);
    expect(errors).toEqual([undefined, 'the file ends inside this frame']);
  }
});

test.each([
  [Buffer.alloc(0), 'it is empty'],
  [Buffer.from('bier:\n'), 'neither pcap nor pcapng'],
  [hex('1f8b0800'), 'zcat'],
  [pcapOf([]).subarray(0, 20), 'inside its header'],
  [LE.section.subarray(0, 20), 'inside its header'],
  [Buffer.concat([pcapOf([FRAME]), Buffer.alloc(16, 0xff)]), 'after frame 1: a record is longer'],
  [Buffer.concat([LE.section, Buffer.alloc(12)]), 'a block of 0 bytes'],
])('file %# is refused', async (file, reason) => {
  await expect(decodeFile(file)).rejects.toThrow(reason);
});

test('text from a file cannot steer a terminal or forge a line', async () => {
  const [writer, text] = [new PcapngWriter(), 'a\x1b[2J\n\x9b\u202eb'];
  const frame = {
    bytes: FRAME,
    length: FRAME.length,
    nanoseconds: 1n,
    direction: 'out',
    interface: text,
    comments: [text],
  };
  const file = [writer.start([]), writer.frame(frame)];
  expect(await decodeFile(file)).toMatchObject([{ interface: text, direction: 'out', comments: [text] }]);
  expect(await textOf(file, { json: true })).toMatch(/^[ -~]+\n$/);
  expect(await textOf(file)).toMatch(/^([ -~]+\n){5}$/);
});

describe('bierctl decode', () => {
  // With --no-addons, loading koffi would fail.
  const start = (...args) =>
    spawn(process.execPath, ['--no-addons', packageFile('bin/bierctl.js'), 'decode', ...args]);

  test('explains a file without native code, and exits with 0 though a frame is broken', async () => {
    const file = temporaryFile(pcapOf([FRAME.subarray(0, 20), bierFrame('mpls', [258, 261, 262, 263])]));
    const { code, stdout } = await outcomeOf(start(file, '--first-label', '16,1000'));
    expect(code).toBe(0);
    expect(stdout).toMatch(/ERROR +ipv4: 20 bytes needed[^]*\n2 [^]*bfr-ids 258,261-263, set 1/);
  });

  test('shows a piped frame at once, and stops when its reader leaves', async () => {
    const child = start('-', '--json');
    const outcome = outcomeOf(child);
    child.stdin.on('error', () => undefined).write(pcapOf([FRAME]));
    const [line] = await once(child.stdout, 'data');
    expect(jsonLines(String(line))).toMatchObject([{ frame: 1, protocols: PROTOCOLS }]);
    child.stdout.destroy();
    const feeder = setInterval(() => child.stdin.write(pcapOf([FRAME]).subarray(24)), 20);
    expect(await outcome.finally(() => clearInterval(feeder))).toMatchObject({ code: 0, stderr: '' });
  });

  test('says which file is missing', async () => {
    const file = `${temporaryFile('')}.pcap`;
    expect(await outcomeOf(start(file))).toMatchObject({
      code: 1,
      stderr: `${file}: no such file; check the path\n`,
    });
  });
});
