import { expect } from 'vitest';

export const FAMILIES = [
  { family: 4, ssm: (n) => `232.1.1.${n}`, asm: (n) => `239.1.1.${n}`, nowhere: '203.0.113.1' },
  { family: 6, ssm: (n) => `ff3e::8000:${n}`, asm: (n) => `ff15::1:${n}`, nowhere: '2001:db8:dead::1' },
];

/** Polls a flow of `show mvpn`. */
export function mvpnFlow(lab, router, instance, { source, group }) {
  return expect.poll(async () => {
    const { flows } = (await lab.show(router, 'mvpn')).find((vpn) => vpn.instance === instance);
    return flows.find((flow) => flow.source === source && flow.group === group);
  });
}

/** Polls what `show flows` gives as the reason why a flow of the VPN `red` is not arriving. */
export function flowProblem(lab, router, { source, group }) {
  return expect.poll(async () => {
    const flows = await lab.show(router, 'flows');
    return flows.find((flow) => flow.instance === 'red' && flow.source === source && flow.group === group)
      ?.problem;
  });
}

/** The counters of these routers that tell of a fault in a protocol. */
export async function protocolFaults(lab, routers) {
  const counters = await Promise.all(routers.map((router) => lab.show(router, 'counters')));
  return counters
    .flatMap(Object.entries)
    .filter(([name, count]) => count > 0 && /^(protocol-exception|pim-malformed)/.test(name));
}

export const instanceIn = (config, name) => config.instances.find((instance) => instance.name === name);
