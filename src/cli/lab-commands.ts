// The modules of src/lab are loaded on use, so that other commands start quickly.
import { Argument, type Command } from 'commander';
import { constants } from 'node:os';
import { formatPrefix } from '../net/address.js';
import type { LabPlan } from '../lab/plan.js';
import { INTERRUPTS, withExamples } from './program.js';
import { formatTable } from './table.js';

/** Turns signals into an abort, so that `work` can clean up before the command ends. */
async function interruptibly(work: (signal: AbortSignal) => Promise<void>): Promise<void> {
  const abort = new AbortController();
  const interrupt = (signal: NodeJS.Signals): void => abort.abort(signal);
  for (const signal of INTERRUPTS) process.on(signal, interrupt);
  try {
    await work(abort.signal);
  } catch (error) {
    if (!abort.signal.aborted || error !== abort.signal.reason) throw error;
    console.error('Interrupted. The lab has been removed.');
    process.exitCode = 128 + constants.signals[error as NodeJS.Signals];
  } finally {
    for (const signal of INTERRUPTS) process.off(signal, interrupt);
  }
}

function formatNodes({ routers, hosts, links }: LabPlan): string {
  const ports = links.flatMap((link) => link.ports);
  const rows = [
    ...routers.map(({ name, prefix, subDomains: [subDomain] }) => ({
      name,
      kind: subDomain ? 'router' : 'non-BIER router',
      bfrId: subDomain?.bfrId,
      addresses: [prefix],
    })),
    ...hosts.map(({ name }) => ({
      name,
      kind: 'host',
      bfrId: undefined,
      addresses: ports
        .filter(({ node }) => node === name)
        .flatMap((port) => port.addresses.map(formatPrefix)),
    })),
  ];
  return formatTable(rows, {
    Node: (row) => row.name,
    Kind: (row) => row.kind,
    'BFR-id': (row) => row.bfrId,
    Addresses: (row) => row.addresses.join(' '),
  });
}

async function up(file: string, options: { name?: string; check?: boolean }): Promise<void> {
  const [{ loadLab }, { labUp }] = await Promise.all([
    import('../lab/plan.js'),
    import('../lab/lifecycle.js'),
  ]);
  const plan = loadLab(file, options.name);
  if (options.check) return console.log(formatNodes(plan));
  await interruptibly(async (signal) => {
    await labUp(plan, { signal });
    console.log(`Lab ${plan.name} is up.\n\n${formatNodes(plan)}\n`);
    console.log(`Run a command in a node:  bierctl lab exec ${plan.name} NODE -- COMMAND`);
    console.log(`Remove the lab:           bierctl lab down ${plan.name}`);
  });
}

async function down(name: string): Promise<void> {
  const { labDown } = await import('../lab/lifecycle.js');
  await interruptibly(() => labDown(name));
  console.log(`Lab ${name} is removed.`);
}

async function list(options: { json?: boolean }): Promise<void> {
  const { listLabs } = await import('../lab/lifecycle.js');
  const labs = listLabs();
  if (options.json) return console.log(JSON.stringify(labs, undefined, 2));
  if (labs.length === 0) return console.log('There are no labs.');
  console.log(
    formatTable(labs, {
      Lab: (lab) => lab.name,
      State: (lab) => lab.state,
      Routers: (lab) => lab.routers,
      Hosts: (lab) => lab.hosts,
    }),
  );
}

async function exec(name: string, node: string, command: string[]): Promise<void> {
  const { execInNode } = await import('../lab/exec.js');
  process.exitCode = await execInNode(name, node, command);
}

async function link(name: string, a: string, b: string, state: 'up' | 'down'): Promise<void> {
  const [{ requireRoot, runningLab }, { setLink }] = await Promise.all([
    import('../lab/lifecycle.js'),
    import('../lab/link-faults.js'),
  ]);
  requireRoot();
  await setLink(runningLab(name), a, b, state);
}

async function demo(): Promise<void> {
  const { runDemo, demoLab, DEMO_SCRIPT, DEMO_FILE } = await import('../lab/demo/demo.js');
  const output = { print: console.log, hasColor: process.stdout.isTTY && process.stdout.hasColors() };
  await interruptibly(async (signal) => {
    if (!(await runDemo(demoLab(), DEMO_SCRIPT, output, signal))) process.exitCode = 1;
    console.log(`\nThe lab is removed. To build it again and look around:\n  bierctl lab up ${DEMO_FILE}`);
  });
}

export function addLabCommands(program: Command): void {
  program
    .command('demo')
    .description('send real multicast through a small BIER network, and show its way')
    .action(demo);
  const lab = program.command('lab').description('build networks of routers and hosts on this machine');
  withExamples(lab, {
    'sudo bierctl lab up examples/labs/demo.yaml': 'build seven routers and five hosts',
    'sudo bierctl lab exec demo A -- bierctl show topology': 'run a command in router A',
    'sudo bierctl lab link demo G E down': 'cut a link',
    'sudo bierctl lab down demo': 'remove it all',
  });
  lab
    .command('up')
    .description('build the lab that a file describes, and wait until it forwards')
    .argument('<file>')
    .option('--name <name>', "the lab's name, in place of the file's")
    .option('--check', 'check the file and list its nodes; needs no privileges')
    .action(up);
  lab
    .command('down')
    .description('remove a lab, and end all that runs in it')
    .argument('<name>')
    .action(down);
  lab.command('list').description('list the labs').option('--json', 'print JSON').action(list);
  lab
    .command('exec')
    .description('run a command in a node')
    .usage('<name> <node> -- <command...>')
    .arguments('<name> <node> <command...>')
    .showHelpAfterError('Put -- before the command: bierctl lab exec NAME NODE -- COMMAND')
    .action(exec);
  lab
    .command('link')
    .description('cut or mend the link between two nodes, or between a node and a LAN')
    .arguments('<name> <a> <b>')
    .addArgument(new Argument('<state>').choices(['up', 'down']))
    .action(link);
}
