// Sends numbered frames from a process of its own, so that they arrive while the test is changing the maps.
import { spawn } from 'node:child_process';
import { once } from 'node:events';

const SOCKET_MODULE = new URL('../../../dist/src/linux/packet-socket.js', import.meta.url);
const GAP_MS = 0.05;

const PROGRAM = `
  import { PacketSocket } from ${JSON.stringify(SOCKET_MODULE.href)};
  const socket = new PacketSocket(Number(process.argv[1]), { etherType: 0 });
  process.on('message', ({ frame, first, count }) => {
    for (let number = first; number < first + count; number++) {
      frame.writeUInt32BE(number, frame.length - 4);
      socket.send(frame);
      for (const due = performance.now() + ${GAP_MS}; performance.now() < due; );
    }
    process.send('sent');
  });
  process.send('ready');
`;

export const numberOf = (frame) => frame.readUInt32BE(frame.length - 4);

/** It ends with the test's process, if not before. */
export async function startSender(ifindex) {
  const child = spawn(process.execPath, ['--input-type=module', '--eval', PROGRAM, `${ifindex}`], {
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
    serialization: 'advanced',
  });
  await once(child, 'message');
  return {
    async send(frame, first, count) {
      child.send({ frame, first, count });
      await once(child, 'message');
    },
    stop: () => child.kill(),
  };
}
