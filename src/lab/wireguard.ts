// Links with `wireguard: true`: one device in each node, with the link's other nodes as its peers. The devices are
// wireguard-go's, which needs no kernel module.
import { generateKeyPairSync } from 'node:crypto';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { familyOf, formatPrefix, hostPrefix } from '../net/address.js';
import { nodePaths } from './places.js';
import type { LabPlan } from './plan.js';
import { runProgram, startProgram } from './programs.js';
import { requireProgram } from './tools.js';
import { endpointOf, type LabLink, type LabPort } from './topology.js';

const PORT_BASE = 51_820;
const KEY_BYTES = 32;

interface Peer {
  readonly port: LabPort;
  readonly privateKey: string;
  readonly publicKey: string;
}

export function requireWireGuard(): void {
  requireProgram('wireguard-go', 'wireguard-go');
  requireProgram('wg', 'wireguard-tools');
}

function newPeer(port: LabPort): Peer {
  const pair = generateKeyPairSync('x25519', {
    privateKeyEncoding: { type: 'pkcs8', format: 'der' },
    publicKeyEncoding: { type: 'spki', format: 'der' },
  });
  // Both encodings end in the bare key (RFC 8410 §4 and §7).
  const bare = (der: Buffer): string => der.subarray(-KEY_BYTES).toString('base64');
  return { port, privateKey: bare(pair.privateKey), publicKey: bare(pair.publicKey) };
}

/** A peer's own addresses, and what `node` routes through it. */
function allowedIps({ routes }: LabPlan, node: string, peer: LabPort): string[] {
  const addresses = peer.addresses.map(({ address }) => address);
  const behind = routes.filter(
    (route) => route.node === node && addresses.some((each) => each === route.via),
  );
  return [...addresses.map((address) => hostPrefix(address)), ...behind.map(({ to }) => to)].map(
    formatPrefix,
  );
}

function configOf(plan: LabPlan, link: LabLink, own: Peer, peers: readonly Peer[]): string {
  const udpPort = PORT_BASE + link.number;
  const sections = peers.flatMap(({ port, publicKey }) => {
    const endpoint = endpointOf(plan.links, port.node);
    if (port === own.port || endpoint === undefined) return [];
    return [
      '[Peer]',
      `PublicKey = ${publicKey}`,
      `Endpoint = ${familyOf(endpoint) === 6 ? `[${endpoint}]` : endpoint}:${udpPort}`,
      `AllowedIPs = ${allowedIps(plan, own.port.node, port).join(', ')}`,
      // Shakes hands at once. Two peers that began together, at their first packets, would wait 5 s.
      'PersistentKeepalive = 25',
    ];
  });
  return ['[Interface]', `PrivateKey = ${own.privateKey}`, `ListenPort = ${udpPort}`, ...sections, ''].join(
    '\n',
  );
}

export async function addWireGuardDevices(lab: string, link: LabLink, signal?: AbortSignal): Promise<void> {
  for (const { node, interface: name } of link.ports) {
    const directory = nodePaths(lab, node).wireguard;
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    const program = {
      name: 'wireguard-go',
      command: ['wireguard-go', '--foreground', name],
      log: join(directory, `${name}.log`),
      hasStarted: () => existsSync(join(directory, `${name}.sock`)),
    };
    await startProgram(lab, node, program, signal);
  }
}

/** The nodes must have their addresses and routes. */
export async function connectWireGuardPeers(plan: LabPlan, link: LabLink): Promise<void> {
  const peers = link.ports.map(newPeer);
  for (const own of peers) {
    const { node, interface: name } = own.port;
    const file = join(nodePaths(plan.name, node).wireguard, `${name}.conf`);
    writeFileSync(file, configOf(plan, link, own, peers), { mode: 0o600 });
    await runProgram(plan.name, node, ['wg', 'setconf', name, file]);
  }
}
