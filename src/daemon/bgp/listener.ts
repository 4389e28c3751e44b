// Accepts BGP connections. The kernel finds a TCP-MD5 key by the caller's address alone, and fe80::1 may be on several
// links. So a link whose neighbours have passwords gets sockets of its own, one for each of its link-local addresses.
import { createServer, type Server, type Socket } from 'node:net';
import { isDeepStrictEqual } from 'node:util';
import type { Connection } from '../../bgp/transport.js';
import { isUnnumbered, unnumberedOn } from '../../config/sections/bgp-endpoints.js';
import type { BgpConfig, BgpNeighborConfig } from '../../config/sections/bgp.js';
import { libc } from '../../linux/libc.js';
import { openLinkServer, setServerPassword } from '../../linux/tcp.js';
import { LINK_LOCAL_PREFIX, needsZone, withoutZone, type ZonedAddress, zoneOf } from '../../net/zone.js';
import { hasCode, messageOf, OperatorError } from '../../util/errors.js';
import { groupBy } from '../../util/group-by.js';
import { bindPort } from './port.js';
import { type Context, plainAddress, TcpConnection } from './sockets.js';

type Settings = Pick<BgpConfig, 'listen' | 'neighbors'>;
/** By the neighbour's configured address. */
type Passwords = Map<ZonedAddress, string>;

interface Port {
  readonly fd: number;
  readonly server: Server;
  /** The keys that the socket has. */
  readonly passwords: Passwords;
}

function setPasswords(fd: number, passwords: Passwords, neighbors: readonly BgpNeighborConfig[]): void {
  const wanted = new Map(neighbors.map(({ address, password }) => [address, password]));
  for (const address of new Set([...passwords.keys(), ...wanted.keys()])) {
    const password = wanted.get(address);
    if (password === passwords.get(address)) continue;
    try {
      const length = isUnnumbered({ address }) ? LINK_LOCAL_PREFIX.length : undefined;
      setServerPassword(fd, withoutZone(address), password, length);
    } catch (error) {
      const remedy = hasCode(error, 'ENOMEM')
        ? 'raise net.core.optmem_max'
        : 'the kernel needs CONFIG_TCP_MD5SIG';
      throw new OperatorError(`cannot set the password of ${address} (${messageOf(error)}); ${remedy}`);
    }
    if (password === undefined) passwords.delete(address);
    else passwords.set(address, password);
  }
}

export class Listener {
  private settings: Settings = { neighbors: [] };
  private neighbors = new Map<ZonedAddress, BgpNeighborConfig>();
  /** The neighbours with passwords, by their interface if they have one. */
  private signers = new Map<string | undefined, BgpNeighborConfig[]>();
  private main: Port | undefined;
  /** By ifindex and address. */
  private readonly onLinks = new Map<string, Port>();

  constructor(
    private readonly context: Context,
    settings: Settings,
    private readonly accept: (connection: Connection) => void,
  ) {
    try {
      this.reconfigure(settings);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  reconfigure(settings: Settings): void {
    const { listen, neighbors } = settings;
    if (!isDeepStrictEqual(listen, this.settings.listen)) this.close();
    this.settings = settings;
    this.neighbors = new Map(neighbors.map((neighbor) => [neighbor.address, neighbor]));
    this.signers = groupBy(
      neighbors.filter(({ password }) => password !== undefined),
      (neighbor) => neighbor.interface,
    );
    const routed = this.signers.get(undefined) ?? [];
    if (this.main) setPasswords(this.main.fd, this.main.passwords, routed);
    else if (listen) {
      const [fd, passwords] = [bindPort(listen), new Map<ZonedAddress, string>()];
      try {
        setPasswords(fd, passwords, routed);
      } catch (error) {
        libc.close(fd);
        throw error;
      }
      this.main = this.serve(fd, passwords);
    }
    this.followLinks();
  }

  interfacesChanged(): void {
    try {
      this.followLinks();
    } catch (error) {
      this.context.log.warn({ error: messageOf(error) }, 'cannot listen for a link-local neighbour');
    }
  }

  close(): void {
    for (const port of [this.main, ...this.onLinks.values()]) port?.server.close();
    this.main = undefined;
    this.onLinks.clear();
  }

  private followLinks(): void {
    const { main, onLinks } = this;
    const { listen } = this.settings;
    if (!main || listen?.address !== '::') return;
    const wanted = new Map(
      [...this.signers].flatMap(([name = '', neighbors]) => {
        const { ifindex = 0, addresses = [] } = this.context.interfaces.get(name) ?? {};
        return addresses
          .filter(({ address }) => needsZone(address))
          .map(({ address }) => [[ifindex, address].join(), { address, ifindex, neighbors }] as const);
      }),
    );
    for (const [key, { server }] of onLinks) if (!wanted.has(key) && onLinks.delete(key)) server.close();
    for (const [key, { neighbors, ...place }] of wanted) {
      const port = onLinks.get(key);
      const passwords = port?.passwords ?? new Map<ZonedAddress, string>();
      const setKeys = (fd: number): void => setPasswords(fd, passwords, neighbors);
      if (port) setKeys(port.fd);
      else
        onLinks.set(
          key,
          this.serve(openLinkServer(main.fd, { ...place, port: listen.port }, setKeys), passwords),
        );
    }
  }

  private serve(fd: number, passwords: Passwords): Port {
    const { context } = this;
    const onConnection = (socket: Socket): void => {
      const from = plainAddress(socket.remoteAddress);
      if (from === undefined) return void socket.destroy();
      const neighbor = this.neighbors.get(from) ?? this.neighbors.get(unnumberedOn(zoneOf(from)));
      // The call came to a socket without the neighbour's key, so nothing has checked it.
      if (neighbor && neighbor.password !== passwords.get(neighbor.address)) return void socket.destroy();
      // A stranger must not hold a descriptor while it lingers.
      if (!neighbor) setImmediate(() => socket.destroy());
      this.accept(new TcpConnection(socket, context, from));
    };
    const server = createServer(context.guarded(onConnection))
      .on('error', (error) => context.log.warn({ error: messageOf(error) }, 'cannot accept a connection'))
      .listen({ fd });
    return { fd, server, passwords };
  }
}
