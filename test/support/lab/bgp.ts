// For tests of BGP in labs.
import { expect } from 'vitest';

/** Waits until all of a router's sessions are up. */
export async function expectEstablished(lab, router) {
  const down = async () =>
    (await lab.show(router, 'bgp neighbors')).filter(({ state }) => state !== 'established');
  await expect.poll(down, { message: `sessions of ${router} that are down` }).toEqual([]);
}

/** A router's best path for a route, as `show bgp routes` has it. */
export async function bestPath(lab, router, route) {
  return (await lab.show(router, 'bgp routes')).find((row) => row.route === route && row.state === 'best');
}

/** The routes that bierd's BGP has put into a node's kernel: each destination with its interfaces. */
export async function installedRoutes(lab, node) {
  const lists = await Promise.all(
    ['-4', '-6'].map((family) => lab.run(node, 'ip', ['-j', family, 'route', 'show', 'proto', '202'])),
  );
  const routes = lists.flatMap((list) => JSON.parse(list));
  return Object.fromEntries(
    routes.map((route) => [
      route.dst,
      (route.nexthops ?? [route])
        .map(({ dev }) => dev)
        .sort()
        .join(),
    ]),
  );
}

export async function expectPing(lab, node, from, to) {
  const ping = async () => (await lab.exec(node, 'ping', ['-c1', '-W1', '-I', from, to])).code;
  await expect.poll(ping, { message: `ping from ${from} to ${to}` }).toBe(0);
}
