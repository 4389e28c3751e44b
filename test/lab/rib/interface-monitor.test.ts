// In a namespace of this process's own.
import { execFileSync } from 'node:child_process';
import { expect, onTestFinished, test, vi } from 'vitest';
import { InterfaceMonitor } from '../../../src/linux/interface-monitor.js';
import { enterNewNamespace } from '../../../src/linux/namespace.js';
import { Netlink } from '../../../src/linux/netlink.js';
import { writeSysctl } from '../../../src/linux/sysctl.js';

const ip = (...lines) => execFileSync('ip', ['-batch', '-'], { input: lines.join('\n') });
const bridge = () => JSON.parse(execFileSync('ip', ['-d', '-j', 'link', 'show', 'docker0']).toString())[0];

test("the running timers of a bridge, as Docker's or libvirt's, are no change of the interfaces", async () => {
  enterNewNamespace();
  writeSysctl('net/ipv6/conf/default/addr_gen_mode', 1);
  ip(
    'link add docker0 up type bridge stp_state 1',
    'link add guest up type veth peer name port',
    'link set port master docker0 up',
    'tuntap add plain mode tap',
    'tuntap add virtio mode tap vnet_hdr',
  );
  const netlink = new Netlink();
  const monitor = new InterfaceMonitor(netlink);
  onTestFinished(() => [monitor, netlink].forEach((each) => each.close()));
  expect(['plain', 'virtio'].map((name) => monitor.get(name).hasVnetHeaders)).toEqual([false, true]);

  const changed = vi.fn();
  monitor.changed.add(changed);
  const helloTimer = () => bridge().linkinfo.info_data.hello_timer;
  const before = helloTimer();
  await expect.poll(helloTimer).not.toBe(before);
  monitor.refresh();
  expect(changed).not.toHaveBeenCalled();

  ip('link set docker0 mtu 1400');
  await expect.poll(() => changed.mock.lastCall?.[0].at(-1)).toMatchObject({ name: 'docker0', mtu: 1400 });
});
