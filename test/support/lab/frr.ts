// FRR in a node of a lab: the one that the lab file starts, or daemons that a test starts and stops one by one.
import { once } from 'node:events';
import { FrrRouter } from '../../../src/lab/frr/daemons.js';

export class Frr extends FrrRouter {
  private running = new Map();

  /**
   * `configs` holds the text of each daemon's configuration by its name, as `isisd`. zebra always runs. The node
   * should have `daemon: false`.
   */
  static async start(lab, node, configs) {
    const frr = new Frr(lab.name, node);
    await frr.makeDirectory();
    for (const [daemon, config] of Object.entries({ zebra: '', ...configs })) await frr.start(daemon, config);
    return frr;
  }

  /** Resolves once the daemon takes commands. Without `config`, it starts as it did before. */
  async start(daemon, config?) {
    if (config !== undefined) this.write(`${daemon}.conf`, `hostname ${this.node}\n${config}\n`);
    this.running.set(daemon, await this.startDaemon(daemon));
  }

  async stop(daemon, signal = 'SIGTERM') {
    const child = this.running.get(daemon);
    child.kill(signal);
    await once(child, 'exit');
  }

  /** As in `json('show bgp summary')`. */
  async json(command) {
    return JSON.parse(await this.run(`${command} json`));
  }

  configure(...lines) {
    return this.run('configure terminal', ...lines);
  }
}
