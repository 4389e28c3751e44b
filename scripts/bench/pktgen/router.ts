// The machine under test: an ingress router with a flow for each fan-out, and all its neighbours on one link.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { packageFile } from '../../../src/util/package-file.js';
import { ip } from '../../../src/lab/tools.js';
import { CORE_MTU, GATEWAY, groupFor, MAX_FAN_OUT, SINK_MAC, takeNics } from './nics.js';
import { BSL } from './search.js';

const NEIGHBORS = Array.from({ length: MAX_FAN_OUT }, (_, index) => index + 1);
const addressOf = (neighbor: number): string => `2001:db8:b::${neighbor}`;

export interface RouterFlags {
  readonly receive: string;
  readonly send: string;
  readonly mode: string;
}

function configuration({ receive, send, mode }: RouterFlags): string {
  const neighbors = NEIGHBORS.map((id) => ({ address: addressOf(id), 'bfr-ids': [id] }));
  const flows = NEIGHBORS.map((fanOut) => ({
    group: groupFor(fanOut),
    'bfr-ids': NEIGHBORS.slice(0, fanOut),
  }));
  const subDomain = {
    id: 1,
    'bfr-id': BSL,
    bsl: BSL,
    address: addressOf(BSL),
    'static-neighbors': neighbors,
  };
  return JSON.stringify({
    bier: { prefix: '2001:db8::1', interfaces: [send], 'sub-domains': [subDomain] },
    instances: [{ name: 'public', interfaces: [receive], 'static-flows': flows }],
    dataplane: { mode },
  });
}

/** Runs until it is interrupted. Resolves with bierd's exit status. */
export async function runRouter(flags: RouterFlags): Promise<number> {
  const { receive, send } = flags;
  await takeNics([receive, send]);
  await ip([
    'link set dev lo up',
    `link set dev ${receive} up`,
    `link set dev ${send} mtu ${CORE_MTU} up`,
    `address add ${GATEWAY} dev ${receive}`,
    ...NEIGHBORS.flatMap((id) => [
      `route add ${addressOf(id)} dev ${send}`,
      `neighbor add ${addressOf(id)} lladdr ${SINK_MAC} dev ${send} nud permanent`,
    ]),
  ]);
  const directory = mkdtempSync(join(tmpdir(), 'bierd-pktgen-'));
  try {
    const file = join(directory, 'bierd.yaml');
    writeFileSync(file, configuration(flags));
    console.log(`For counters: sudo bierctl --state-dir ${directory}/state show counters`);
    const bierd = [packageFile('bin/bierd.js'), '--config', file, '--state-dir', `${directory}/state`];
    const daemon = spawn('setpriv', ['--pdeathsig', 'TERM', process.execPath, ...bierd], {
      stdio: 'inherit',
    });
    for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => daemon.kill());
    const [status] = (await once(daemon, 'exit')) as [number | null];
    return status ?? 1;
  } finally {
    rmSync(directory, { recursive: true, force: true });
  }
}
