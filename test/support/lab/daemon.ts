// For tests of what the daemon does to its namespace.
import { readdirSync } from 'node:fs';
import { readSysctl } from '../../../src/linux/sysctl.js';
import { tcPrograms } from '../../../src/linux/tc.js';

/** Runs `ip` commands in a node of a lab, one for each line. */
export async function ip(lab, node, ...lines) {
  for (const line of lines) await lab.run(node, 'ip', line.split(' '));
}

/** For `ip link add`. The kernel refuses XDP on a veth with fewer receive queues than its peer has to send on. */
export const vethWithoutXdp = (name, peer) =>
  `link add ${name} numrxqueues 1 numtxqueues 1 type veth peer ${peer} numtxqueues 2 numrxqueues 2`;

/** All that bierd may change in a namespace. Two equal snapshots mean that nothing was left behind. */
export async function kernelSnapshot(lab, node) {
  const [links, addresses] = await Promise.all(
    ['link', 'address'].map(async (what) => JSON.parse(await lab.run(node, 'ip', ['-j', what]))),
  );
  const rpFilters = lab.inside(node, () =>
    readdirSync('/proc/sys/net/ipv4/conf').map((name) => [
      name,
      readSysctl(`net/ipv4/conf/${name}/rp_filter`),
    ]),
  );
  const onTc = (ifindex) =>
    lab.inside(node, () => ['ingress', 'egress'].flatMap((hook) => tcPrograms(ifindex, hook)));
  return {
    links: Object.fromEntries(
      links.map(({ ifname, ifindex, flags, mtu, xdp }) => [
        ifname,
        { mtu, allMulticast: flags.includes('ALLMULTI'), program: xdp?.prog.id, onTc: onTc(ifindex) },
      ]),
    ),
    loopback: addresses[0].addr_info.map(({ local }) => local).sort(),
    rpFilters: Object.fromEntries(rpFilters),
  };
}
