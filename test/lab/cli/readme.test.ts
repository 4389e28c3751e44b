// The README's router, set up with the README's own file and commands.
import { readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { ip } from '../../support/lab/daemon.js';
import { startLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const [SECTION] = /^## A router\n[^]*?^## /m.exec(readFileSync('README.md', 'utf8'));
const blockOf = (language) => new RegExp(`\`\`\`${language}\n([^\`]*)`).exec(SECTION)[1];
const [, SHOW_BIFT] = /`(sudo .* show bift)`/.exec(SECTION);
const [GROUP] = /239\.[\d.]+\d/.exec(SECTION);
const TTL = Number(/TTL of (\d+)/.exec(SECTION)[1]);

/** A comment `# second router: VALUE` replaces the line's first word that starts with a digit. */
const forSecondRouter = (text) => text.replace(/ \d\S*(.*)# second router: (\S+)/g, ' $2$1');

/** Undoes what the lab has prepared, so that the router starts as a machine does that nobody has set up. */
async function resetRouter(lab, router, peer, host) {
  lab.sysctl(router, 'net/ipv4/ip_forward', 0);
  lab.sysctl(router, 'net/ipv6/conf/all/forwarding', 0);
  lab.sysctl(router, 'net/ipv6/conf/all/accept_dad', 1);
  await ip(lab, router, 'link set lo down');
  for (const [from, to] of [
    [`to-${peer}`, 'core0'],
    [`to-${host}`, 'lan0'],
  ])
    await ip(
      lab,
      router,
      `link set ${from} down`,
      `address flush dev ${from}`,
      `link set ${from} name ${to}`,
    );
}

test("two of the README's routers carry multicast between their LANs", async () => {
  const lab = await startLab(`
underlay: none
mtu: 1500
routers: { first: { daemon: false }, second: { daemon: false } }
hosts: [left, right]
links: [[first, left], [second, right], [first, second]]
`);
  await resetRouter(lab, 'first', 'second', 'left');
  await resetRouter(lab, 'second', 'first', 'right');

  // The test is root already, and the machine may lack sudo.
  const shell = (router, lines) => ['-ec', `sudo() { "$@"; }; cd ${lab.paths(router).directory}\n${lines}`];
  for (const [router, adapt] of Object.entries({ first: (text) => text, second: forSecondRouter })) {
    const { directory } = lab.paths(router);
    symlinkSync(resolve('bin'), join(directory, 'bin'));
    writeFileSync(join(directory, 'router.yaml'), adapt(blockOf('yaml')));
    lab.spawn(router, 'sh', shell(router, adapt(blockOf('sh'))));
  }
  await expect
    .poll(async () => (await lab.exec('first', 'sh', shell('first', SHOW_BIFT))).stdout, { interval: 500 })
    .toMatch(/ 2 +up /);

  const receivers = { left: await lab.receiver('left', GROUP), right: await lab.receiver('right', GROUP) };
  await expectDelivery(await lab.sender('left', GROUP, { ttl: TTL }), [receivers.right], { size: 1472 });
  await expectDelivery(await lab.sender('right', GROUP, { ttl: TTL }), [receivers.left], { size: 1472 });
  expect((await lab.show('first', 'counters'))['ingress-fragmented']).toBe(0);
});
