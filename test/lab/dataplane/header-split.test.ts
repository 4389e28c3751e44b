// Some NICs put a frame's headers in one buffer and its payload in another. A test run of the program can make such a
// frame from Linux 6.18 on.
import { afterAll, expect, test } from 'vitest';
import { addressOf, checked, loadLibrary } from '../../../src/linux/libc.js';
import { isKernelBefore } from '../../../src/linux/version.js';
import { ip, multicast } from '../../support/dataplane/frames.js';
import { Rig } from '../../support/dataplane/rig.js';
import { FLOW, setRoutes, transitFrame } from '../../support/dataplane/star.js';

const [XDP_PASS, XDP_REDIRECT] = [2, 4];
const testRun = loadLibrary('libbpf.so.1')('int bpf_prog_test_run_opts(int, void *)');
const rig = new Rig();
afterAll(() => rig.close());

/** The verdict on a frame whose first buffer has `linear` bytes. */
function verdictOn(port, frame, linear) {
  // struct bpf_test_run_opts, struct xdp_md, and the frame.
  const [CONTEXT, FRAME] = [128, 256];
  const memory = Buffer.alloc(FRAME + frame.length);
  memory.writeUInt32LE(80, 0);
  memory.writeBigUInt64LE(addressOf(memory) + BigInt(FRAME), 8);
  memory.writeUInt32LE(frame.length, 24);
  memory.writeBigUInt64LE(addressOf(memory) + BigInt(CONTEXT), 32);
  memory.writeUInt32LE(24, 48);
  memory.writeUInt32LE(linear, CONTEXT + 4);
  memory.writeUInt32LE(rig.ports[port].ifindex, CONTEXT + 12);
  frame.copy(memory, FRAME);
  checked(testRun(rig.dataplane.handover.current.programs.xdp.plan.fd, memory), 'run the program');
  return memory.readUInt32LE(56);
}

test.skipIf(isKernelBefore('6.18'))(
  'a frame whose headers are split off is handed to tc, and one in a single buffer is not',
  async () => {
    for (const name of ['core0', 'core1']) rig.addPort(name, 'core', { mtu: 1600 });
    rig.addPort('lan0', 'access', { instance: 'public' });
    await rig.start();
    setRoutes(rig, { 2: 2 }, { 2: 'core1' });
    rig.dataplane.setFlow({ instance: 'public', ...FLOW, bfrIds: [2], ports: [] });
    await rig.dataplane.settled();
    const packet = { ...FLOW, length: 1344 };
    for (const [port, frame, headers] of [
      ['lan0', multicast(packet), 42],
      ['core0', transitFrame(rig, [2], { payload: ip(packet) }), 130],
    ]) {
      const verdicts = [frame.length, headers].map((linear) => verdictOn(port, frame, linear));
      expect(verdicts).toEqual([XDP_REDIRECT, XDP_PASS]);
    }
    expect(rig.dataplane.counters()).toMatchObject({
      'handed-to-tc': 2,
      truncated: 0,
      'payload-malformed': 0,
    });
  },
);
