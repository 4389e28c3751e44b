// FRR's daemons in a node of a lab.
import type { ChildProcess } from 'node:child_process';
import { chmodSync, existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { nodePaths } from '../places.js';
import { runProgram, startProgram } from '../programs.js';
import { requireProgram, runTool } from '../tools.js';

/** Where Debian and Red Hat install the daemons. */
const DAEMON_PATH = '/usr/lib/frr:/usr/libexec/frr';

/** The lines of frr.conf that need each daemon. */
const DAEMONS: Readonly<Record<string, RegExp>> = {
  bfdd: /(^|\s)bfd(\s|$)/m,
  bgpd: /^\s*router bgp\b/m,
  isisd: /^\s*router isis\b/m,
  ospfd: /^\s*router ospf\b/m,
  ospf6d: /^\s*router ospf6\b/m,
  pimd: /^\s*ip (pim|igmp)\b/m,
  staticd: /^\s*ip(v6)? route\b/m,
};

function daemonsFor(config: string): string[] {
  return ['zebra', ...Object.entries(DAEMONS).flatMap(([daemon, line]) => (line.test(config) ? daemon : []))];
}

/** Throws unless the programs for this frr.conf are installed. */
export function requireFrr(config: string): void {
  requireProgram('vtysh', 'frr');
  for (const daemon of daemonsFor(config)) requireProgram(daemon, 'frr', DAEMON_PATH);
}

export class FrrRouter {
  /** The node's /etc/frr and /var/run/frr. */
  readonly directory: string;

  constructor(
    private readonly lab: string,
    readonly node: string,
  ) {
    this.directory = nodePaths(lab, node).frr;
  }

  /** Starts the daemons that an integrated configuration needs, and loads it as FRR's own service does. */
  async boot(config: string, signal?: AbortSignal): Promise<void> {
    await this.makeDirectory();
    this.write('vtysh.conf', `hostname ${this.node}\nservice integrated-vtysh-config\n`);
    this.write('frr.conf', config);
    for (const daemon of daemonsFor(config)) await this.startDaemon(daemon, signal);
    await runProgram(this.lab, this.node, ['vtysh', '--boot']);
  }

  async makeDirectory(): Promise<void> {
    mkdirSync(this.directory);
    // The daemons give up root, and reach this directory only through their mounts.
    await runTool('chown', ['frr:frr', this.directory]);
    this.write('vtysh.conf', '');
  }

  /** Without an frr.conf, a daemon reads the file of its own name, as `isisd.conf`. */
  write(name: string, text: string): void {
    writeFileSync(join(this.directory, name), text);
    chmodSync(join(this.directory, name), 0o644);
  }

  logOf(daemon: string): string {
    return join(this.directory, `${daemon}.log`);
  }

  /** Resolves once the daemon takes commands. zebra must be the first. */
  startDaemon(daemon: string, signal?: AbortSignal): Promise<ChildProcess> {
    const vty = join(this.directory, `${daemon}.vty`);
    rmSync(vty, { force: true });
    const program = {
      name: daemon,
      command: [requireProgram(daemon, 'frr', DAEMON_PATH), '--vty_port', '0', '--log', 'stdout'],
      log: this.logOf(daemon),
      hasStarted: () => existsSync(vty) && existsSync(join(this.directory, 'zserv.api')),
    };
    return startProgram(this.lab, this.node, program, signal);
  }

  /** The output of vtysh commands, which must succeed. */
  run(...commands: readonly string[]): Promise<string> {
    return runProgram(this.lab, this.node, ['vtysh', ...commands.flatMap((command) => ['-c', command])]);
  }
}
