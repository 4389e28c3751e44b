import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { decodeFrame } from '../../src/underlay/isis/packet/frame.js';
import { pcapOf } from './lab/lab.js';

export const isisFrames = (frames) => frames.filter(decodeFrame);

export function tshark(file, ...args) {
  return execFileSync('tshark', ['-n', '-r', file, ...args], {
    encoding: 'utf8',
    stdio: 'pipe',
    maxBuffer: 1 << 28,
  });
}

export function withPcap(frames, use) {
  const directory = mkdtempSync(join(tmpdir(), 'bierd-'));
  try {
    writeFileSync(join(directory, 'frames.pcap'), pcapOf(frames));
    return use(join(directory, 'frames.pcap'));
  } finally {
    rmSync(directory, { recursive: true });
  }
}

/** A line for each frame that tshark does not take for sound IS-IS. */
export function tsharkComplaints(frames) {
  const filter = '!isis || _ws.malformed || _ws.expert.severity >= warning || isis.lsp.checksum.status == 0';
  const fields = ['frame.number', '_ws.col.Info', '_ws.expert.message'].flatMap((field) => ['-e', field]);
  return withPcap(frames, (file) =>
    tshark(file, '-Y', filter, '-T', 'fields', ...fields)
      .split('\n')
      .filter(Boolean),
  );
}
