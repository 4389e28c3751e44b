// Moves the core of a lab with a static underlay into WireGuard tunnels, of either implementation.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ip } from './daemon.js';

// wireguard-go names its control socket after the device, in a folder that all namespaces share.
const suffix = randomBytes(4).toString('hex');
export const deviceOf = (router) => `wg${router}${suffix}`;

/** `peersOf` gives each router's peers, each with the routers behind it. The routers' own addresses are 172.16.0.R. */
export async function useWireGuard(lab, peersOf, addDevice) {
  const routers = Object.keys(peersOf);
  const keys = Object.fromEntries(routers.map((router) => [router, randomBytes(32).toString('base64')]));
  const addressOf = (router) => `172.16.0.${lab.router(router).number}`;
  const setUp = async (router) => {
    const device = deviceOf(router);
    await addDevice(router, device);
    const keyFile = join(lab.paths(router).directory, 'wireguard.key');
    writeFileSync(keyFile, keys[router], { mode: 0o600 });
    await lab.run(router, 'wg', ['set', device, 'private-key', keyFile, 'listen-port', '51820']);
    await ip(
      lab,
      router,
      `link set ${device} mtu 1420 up`,
      `address add ${addressOf(router)}/24 dev ${device}`,
    );
    for (const [peer, behind] of Object.entries(peersOf[router])) {
      const addresses = behind
        .map((name) => lab.router(name))
        .flatMap(({ prefix, subDomains }) => [prefix, subDomains[0].address]);
      await lab.run(router, 'wg', [
        ...['set', device, 'peer', execFileSync('wg', ['pubkey'], { input: keys[peer] }).toString().trim()],
        ...['endpoint', `[${lab.address(peer, 6, router)}]:51820`],
        ...['allowed-ips', [...addresses, addressOf(peer)].join(',')],
      ]);
      await ip(lab, router, ...addresses.map((address) => `route add ${address} dev ${device} metric 1`));
    }
  };
  await Promise.all(routers.map(setUp));
  // Two handshakes that cross would cost five seconds.
  for (const router of routers) {
    for (const peer of Object.keys(peersOf[router]))
      await lab.run(router, 'ping', ['-c1', '-w60', addressOf(peer)]);
  }
  const moveCore = (router) =>
    lab.reload(router, ({ bier }) => {
      const carriers = Object.keys(peersOf[router]).map((peer) => `to-${peer}`);
      bier.interfaces = [deviceOf(router), ...bier.interfaces.filter((name) => !carriers.includes(name))];
    });
  await Promise.all(routers.map(moveCore));
}
