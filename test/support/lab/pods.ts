// Pods that come and go in a running lab, connected as Calico's and Docker's plugins do it.
import { execFileSync } from 'node:child_process';
import { namespaceName } from '../../../src/lab/places.js';
import { writeSysctl } from '../../../src/linux/sysctl.js';

const NODE_MAC = 'ee:ee:ee:ee:ee:ee';

export class Pods {
  private count = 0;

  constructor(
    private lab,
    private node,
  ) {}

  /** Runs `ip` commands in the node, or in a pod. */
  ip(lines, where = this.node) {
    execFileSync('ip', ['-n', this.namespace(where), '-batch', '-'], { input: `${lines.join('\n')}\n` });
  }

  namespace(name) {
    return namespaceName(this.lab.name, name);
  }

  /** A namespace that goes with the lab. */
  addNamespace() {
    const number = ++this.count;
    const name = `pod${number}`;
    execFileSync('ip', ['netns', 'add', this.namespace(name)]);
    // Kubernetes' plugins do the same, so that a pod can start at once.
    this.lab.inside(name, () => writeSysctl('net/ipv6/conf/default/accept_dad', 0));
    return { name, ipv4: `10.244.0.${number}`, ipv6: `2001:db8:244::${number}` };
  }

  /** The veth is made in the pod, and its other end is moved to the node, where it has no address. */
  addCalico(port, { mtu = 1450 } = {}) {
    const pod = this.addNamespace();
    this.ip(
      [
        `link add eth0 mtu ${mtu} type veth peer ${port} mtu ${mtu}`,
        `link set ${port} address ${NODE_MAC}`,
        `address add ${pod.ipv4}/32 dev eth0`,
        `address add ${pod.ipv6}/128 dev eth0`,
        'link set eth0 up',
        `link set ${port} netns ${this.namespace(this.node)}`,
      ],
      pod.name,
    );
    this.lab.sysctl(this.node, `net/ipv4/conf/${port}/proxy_arp`, 1);
    this.lab.sysctl(this.node, `net/ipv4/neigh/${port}/proxy_delay`, 0);
    this.ip([`link set ${port} up`, ...[pod.ipv4, pod.ipv6].map((to) => `route add ${to} dev ${port}`)]);
    const routes = ['169.254.1.1', 'default via 169.254.1.1', '::/0 via fe80::ecee:eeff:feee:eeee'];
    this.ip(
      routes.map((route) => `route add ${route} dev eth0`),
      pod.name,
    );
    return { ...pod, port };
  }

  /** Both ends are made in the node, with names that start alike. `meanwhile` runs before one is moved. */
  async addDocker(port, bridge, address, meanwhile?) {
    const pod = this.addNamespace();
    const peer = `${port}p`;
    this.ip([`link add ${port} type veth peer ${peer}`, `link set ${port} master ${bridge} up`]);
    await meanwhile?.();
    this.ip([`link set ${peer} netns ${this.namespace(pod.name)}`]);
    this.ip([`link set ${peer} name eth0 up`, `address add ${address} dev eth0`], pod.name);
    return { ...pod, port };
  }

  remove({ port }) {
    this.ip([`link delete ${port}`]);
  }

  receiver({ name }, group, options = {}) {
    return this.lab.receiver(name, group, { interface: 'eth0', ...options });
  }

  sender({ name }, group) {
    return this.lab.sender(name, group, { interface: 'eth0' });
  }
}
