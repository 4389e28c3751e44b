// Ordinary UDP sockets in a lab's nodes, held by this process.
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { inNamespace } from '../linux/namespace.js';
import { familyOf, type Address, type Family } from '../net/address.js';
import { namespacePath } from './places.js';
import { runTool } from './tools.js';

const RECEIVE_BUFFER_BYTES = 4 << 20;

/** An interface of a lab's node. */
export interface Endpoint {
  readonly lab: string;
  readonly node: string;
  readonly interface: string;
}

/** A UDP socket that sends and joins through one interface of a node. */
export class MulticastSocket {
  private isOpen = true;

  private constructor(
    readonly socket: Socket,
    private readonly namespace: string,
    /** The interface as Node names it: by address for IPv4, by scope for IPv6. */
    private readonly interfaceAddress: string,
  ) {}

  /** Bound to a group, it receives that group alone. Bound to an address of the node, it sends from there. */
  static async open(at: Endpoint, address: Address, port: number): Promise<MulticastSocket> {
    const namespace = namespacePath(at.lab, at.node);
    const family = familyOf(address);
    const interfaceAddress = family === 6 ? `::%${at.interface}` : await interfaceAddressOf(at, 4);
    const socket = createSocket({
      type: `udp${family}`,
      reuseAddr: true,
      recvBufferSize: RECEIVE_BUFFER_BYTES,
      // A synchronous lookup makes `bind` open the descriptor at once, while this thread is in the node's
      // namespace.
      lookup: (name, _options, answer) => answer(null, name, family),
    });
    const listening = once(socket, 'listening');
    inNamespace(namespace, () => socket.bind({ address, port, exclusive: true }));
    try {
      await listening;
      inNamespace(namespace, () => socket.setMulticastInterface(interfaceAddress));
      socket.setMulticastLoopback(false);
    } catch (error) {
      socket.close();
      throw error;
    }
    return new MulticastSocket(socket, namespace, interfaceAddress);
  }

  join(group: Address, source?: Address): void {
    inNamespace(this.namespace, () => {
      if (source === undefined) this.socket.addMembership(group, this.interfaceAddress);
      else this.socket.addSourceSpecificMembership(source, group, this.interfaceAddress);
    });
  }

  leave(group: Address, source?: Address): void {
    inNamespace(this.namespace, () => {
      if (source === undefined) this.socket.dropMembership(group, this.interfaceAddress);
      else this.socket.dropSourceSpecificMembership(source, group, this.interfaceAddress);
    });
  }

  send(payload: Buffer, group: Address, port: number): Promise<void> {
    return new Promise((resolve, reject) => {
      this.socket.send(payload, port, group, (error) => (error ? reject(error) : resolve()));
    });
  }

  /** Closing leaves the joined groups. Idempotent. */
  close(): void {
    if (this.isOpen) this.socket.close();
    this.isOpen = false;
  }
}

/** The first address of an interface, or the unspecified one. It need not be an interface that the lab made. */
export async function interfaceAddressOf(at: Endpoint, family: Family): Promise<Address> {
  const args = [`-${family}`, '-brief', 'address', 'show', 'dev', at.interface, 'scope', 'global'];
  const line = await runTool('ip', args, { namespace: namespacePath(at.lab, at.node) });
  return /\s([\da-f.:]+)\/\d+/.exec(line)?.[1] ?? (family === 4 ? '0.0.0.0' : '::');
}
