// FRR's daemons in a node of a lab, which should have `daemon: false`. They end with the lab.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { outcomeOf } from './lab.js';

export class Frr {
  directory;
  private running = new Map();

  /** `configs` holds the text of each daemon's configuration by its name, as `isisd`. zebra always runs. */
  static async start(lab, node, configs) {
    const frr = new Frr(lab, node);
    for (const [daemon, config] of Object.entries({ zebra: '', ...configs })) await frr.start(daemon, config);
    return frr;
  }

  private constructor(
    private lab,
    public node,
  ) {
    this.directory = join(lab.paths(node).directory, 'frr');
    mkdirSync(this.directory);
    execFileSync('chown', ['frr:frr', this.directory]);
    writeFileSync(this.file('vtysh.conf'), '');
  }

  /** Resolves once the daemon takes commands. Without `config`, it starts as it did before. */
  async start(daemon, config?, args = []) {
    const [file, vty, zserv] = [`${daemon}.conf`, `${daemon}.vty`, 'zserv.api'].map((name) =>
      this.file(name),
    );
    if (config !== undefined) writeFileSync(file, `hostname ${this.node}\n${config}\n`, { mode: 0o644 });
    rmSync(vty, { force: true });
    const child = this.lab.spawn(this.node, `/usr/lib/frr/${daemon}`, [
      ...['-P', '0', '-f', file, '-i', this.file(`${daemon}.pid`), '-z', zserv],
      ...['--vty_socket', this.directory, '--log', 'stdout', ...args],
    ]);
    this.running.set(daemon, { child, ended: outcomeOf(child) });
    await expect.poll(() => [vty, zserv].every(existsSync), { message: `${daemon} starts` }).toBe(true);
  }

  async stop(daemon, signal = 'SIGTERM') {
    const { child, ended } = this.running.get(daemon);
    child.kill(signal);
    await ended;
  }

  /** The output of vtysh commands, which must succeed. */
  run(...commands) {
    const options = ['--vty_socket', this.directory, '--config_dir', this.directory];
    return this.lab.run(this.node, 'vtysh', [...options, ...commands.flatMap((command) => ['-c', command])]);
  }

  /** As in `json('show bgp summary')`. */
  async json(command) {
    return JSON.parse(await this.run(`${command} json`));
  }

  configure(...lines) {
    return this.run('configure terminal', ...lines);
  }

  private file(name) {
    return join(this.directory, name);
  }
}
