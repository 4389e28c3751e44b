// Compares the fast path with the slow path, which handles every packet while a capture runs.
import { expect } from 'vitest';
import { internetChecksum } from '../../../src/net/checksum.js';
import { stayOnCpu } from '../cpus.js';
import { rig } from './edge-router.js';
import { patched } from './frames.js';
import { readable } from './rig.js';

const FRAMES_PER_EXCHANGE = 100;
const IPV6_HEADER_LENGTH = 40;
const IPV6_END = 14 + IPV6_HEADER_LENGTH;

function plannedPackets() {
  const counters = rig.dataplane.counters();
  return counters['replication-planned'] + counters['replication-queued'];
}

export async function exchange(port, ...frames) {
  await rig.dataplane.settled();
  const before = plannedPackets();
  const { out, ...rest } = await rig.exchange(port, ...frames);
  return { ...rest, out: readable(out), planned: plannedPackets() - before };
}

/** Sends the frame until it takes the fast path. Each CPU has its own flow cache, so the test stays on one. */
export async function warm(port, frame) {
  stayOnCpu();
  let result;
  const isFast = ({ out, planned }) => Object.keys(out).length > 0 && planned === 0;
  await expect.poll(async () => isFast((result = await exchange(port, frame)))).toBe(true);
  return result;
}

function withChecksum(frame, at) {
  const mended = patched(frame, at + 10, 0, 0);
  mended.writeUInt16BE(internetChecksum(mended.subarray(at, at + 4 * (frame[at] & 0xf))), at + 10);
  return mended;
}

/** With each bit of its headers flipped, each byte set to a telling value, and the frame cut or padded. */
function variantsOf(frame, payloadAt) {
  const variants = [frame.subarray(0, -1), Buffer.concat([frame, Buffer.alloc(1)])];
  const isIpv4 = frame[payloadAt] >> 4 === 4;
  for (let at = 0; at < payloadAt + (isIpv4 ? 20 : IPV6_HEADER_LENGTH); at++) {
    if (at >= 14) variants.push(frame.subarray(0, at));
    if (at >= IPV6_END && frame[12] === 0x86)
      variants.push(patched(frame.subarray(0, at), 18, 0, at - IPV6_END));
    const flipped = Array.from({ length: 8 }, (_, bit) => frame[at] ^ (1 << bit));
    for (const value of new Set([...flipped, 0, 1, 2])) {
      const variant = patched(frame, at, value);
      variants.push(variant);
      if (isIpv4 && at >= payloadAt) variants.push(withChecksum(variant, payloadAt));
    }
  }
  return variants;
}

/** Each variant follows the valid frame, and so finds its flow in the cache. `first` has to take the fast path. */
export async function expectVariantsAsPlanned(port, frame, payloadLength, first = frame) {
  const frames = variantsOf(frame, frame.length - payloadLength).flatMap((variant) => [frame, variant]);
  const resultsOfAll = async () => {
    const results = [];
    for (let at = 0; at < frames.length; at += FRAMES_PER_EXCHANGE) {
      const { out, passed, counters } = await exchange(port, ...frames.slice(at, at + FRAMES_PER_EXCHANGE));
      results.push({ out, counters, ...readable({ passed }) });
    }
    return results;
  };
  await warm(port, first);
  const fast = await resultsOfAll();
  const endCapture = await rig.dataplane.capture({ direction: 'in', ports: [] }, () => undefined);
  try {
    expect(await exchange(port, frame, frame, frame)).toMatchObject({ planned: 3 });
    expect(fast).toEqual(await resultsOfAll());
  } finally {
    await endCapture();
  }
}
