// Takes BGP's TCP port, or says who has it.
import type { BgpListen } from '../../config/sections/bgp-endpoints.js';
import { libc } from '../../linux/libc.js';
import {
  describeOwner,
  holdersOf,
  type PortHolder,
  ROUTING_DAEMONS,
  socketsOf,
} from '../../linux/socket-owners.js';
import { openTcpServer } from '../../linux/tcp.js';
import { hasCode, OperatorError } from '../../util/errors.js';

export const BESIDE_ANOTHER =
  'run beside it: set bgp.listen to another port, as { port: 1179 }, and give that port to the neighbours; or to none, so that bierd only calls';

class PortTaken extends OperatorError {
  constructor(port: number) {
    const [holder] = otherHolders(port);
    const owner = holder ? describeOwner(holder, holder.table, ROUTING_DAEMONS) : 'another program';
    super(`${owner} has TCP port ${port}, which BGP needs; stop it, or ${BESIDE_ANOTHER}`);
  }
}

function otherHolders(port: number): PortHolder[] {
  const own = socketsOf('self');
  return holdersOf('tcp', port).filter(({ inode }) => !own?.has(inode));
}

/** A socket that does not listen yet. */
export function bindPort({ address, port }: BgpListen): number {
  try {
    return openTcpServer(address, port);
  } catch (error) {
    if (hasCode(error, 'EADDRINUSE')) throw new PortTaken(port);
    if (!hasCode(error, 'EACCES')) throw error;
    throw new OperatorError(
      `TCP port ${port} needs CAP_NET_BIND_SERVICE; grant it, or raise bgp.listen.port`,
    );
  }
}

/** Throws an OperatorError if the port cannot be had. One that this process holds shows its conflicts only later. */
export function checkListen(listen: BgpListen | undefined): void {
  if (!listen || holdersOf('tcp', listen.port).length > otherHolders(listen.port).length) return;
  libc.close(bindPort(listen));
}
