// Dumps of a table that changes meanwhile, against the kernel, in a namespace of this process's own.
import { execFileSync } from 'node:child_process';
import { expect, it, vi } from 'vitest';
import { enterNewNamespace } from '../../../src/linux/namespace.js';
import { withNetlink } from '../../../src/linux/netlink.js';
import { receiveDatagram } from '../../../src/linux/socket.js';

vi.mock('../../../src/linux/socket.js', { spy: true });

const ip = (...lines) => execFileSync('ip', ['-batch', '-'], { input: lines.join('\n') });

it('a dump starts over if only its DONE message says that it was interrupted', () => {
  enterNewNamespace();
  ip(...Array.from({ length: 200 }, (_, index) => `address add 10.0.0.${index + 1}/32 dev lo`));
  // The kernel has the first part ready by then, and finds nothing more to add.
  receiveDatagram.mockImplementationOnce((fd, flags) => {
    ip('address flush dev lo');
    return receiveDatagram(fd, flags);
  });
  const request = Buffer.of(2, 0, 0, 0, 0, 0, 0, 0);
  expect(withNetlink((netlink) => netlink.dump('list IPv4 addresses', 22, request))).toHaveLength(0);
});
