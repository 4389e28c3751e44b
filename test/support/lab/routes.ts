import { expect } from 'vitest';
import { formatPrefix } from '../../../src/net/address.js';

/** What `ip -json route` prints for both families and all tables. */
export async function kernelRoutesOf(lab, node, ...selector) {
  const dump = async (family) =>
    JSON.parse(await lab.run(node, 'ip', [family, '-json', 'route', 'show', 'table', 'all', ...selector]));
  return [...(await dump('-4')), ...(await dump('-6'))];
}

/** Requires that each router has only the unicast routes of the kernel itself, of FRR and of the lab file. */
export async function expectNoRoutesOfBierd(lab) {
  const asPrinted = (prefix) =>
    prefix.length === 0 ? 'default' : formatPrefix(prefix).replace(/\/(32|128)$/, '');
  for (const { name } of lab.plan.routers) {
    const routes = await kernelRoutesOf(lab, name);
    const others = routes.filter(
      ({ protocol, type }) => type !== 'multicast' && !['kernel', 'ospf', 'bgp'].includes(protocol),
    );
    const written = lab.plan.routes.filter(({ node }) => node === name).map(({ to }) => asPrinted(to));
    expect(others.map(({ dst }) => dst).sort(), `routes of ${name}`).toEqual(written.sort());
  }
}

/** The interfaces of a node's kernel route to a router's prefix. */
export async function interfacesTowards(lab, node, router) {
  const routes = await kernelRoutesOf(lab, node);
  const route = routes.find(({ dst }) => dst === lab.router(router).prefix);
  return route ? (route.nexthops ?? [route]).map(({ dev }) => dev).sort() : [];
}
