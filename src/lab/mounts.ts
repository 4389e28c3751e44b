// FRR and WireGuard keep their sockets and files at fixed paths, which network namespaces do not separate. Their
// programs run in a mount namespace in which those paths lead to the node's own directories.
import { existsSync, mkdirSync } from 'node:fs';
import { namespaceName, nodePaths } from './places.js';

const MOUNT_POINTS = [
  ['frr', '/etc/frr'],
  ['frr', '/var/run/frr'],
  ['wireguard', '/var/run/wireguard'],
] as const;

/** Binds each pair of arguments before `--`, and becomes the command that follows. */
const BIND = 'while [ "$1" != -- ]; do mount --bind "$1" "$2" || exit; shift 2; done; shift; exec "$@"';

/** The arguments of `ip` that run a command in a node. `ip netns exec` also makes /sys show its interfaces. */
export function netnsExec(lab: string, node: string, command: readonly string[]): string[] {
  const paths = nodePaths(lab, node);
  const mounts = MOUNT_POINTS.filter(([own]) => existsSync(paths[own])).flatMap(([own, mountPoint]) => {
    mkdirSync(mountPoint, { recursive: true });
    return [paths[own], mountPoint];
  });
  const binder = mounts.length > 0 ? ['sh', '-c', BIND, 'sh', ...mounts, '--'] : [];
  return ['netns', 'exec', namespaceName(lab, node), ...binder, ...command];
}
