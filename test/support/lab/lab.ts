// Real labs for tests. docs/start/labs.md describes the file and the names and addresses that it gives.
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { dump, load } from 'js-yaml';
import { afterAll, beforeAll, beforeEach, expect, onTestFailed, onTestFinished } from 'vitest';
import { request } from '../../../src/control/client.js';
import { captureLink, openPacketSocket } from '../../../src/lab/capture.js';
import { labDown, labUp } from '../../../src/lab/lifecycle.js';
import { setCondition, setLink } from '../../../src/lab/link-faults.js';
import { existingLabs, namespacePath, nodePaths } from '../../../src/lab/places.js';
import { packageFile } from '../../../src/util/package-file.js';
import { parseLab } from '../../../src/lab/plan.js';
import { recordedProcess, spawnInNode, startDaemon } from '../../../src/lab/processes.js';
import { waitUntilForwarding } from '../../../src/lab/readiness.js';
import { addressOf, attachmentsOf } from '../../../src/lab/topology.js';
import { inNamespace } from '../../../src/linux/namespace.js';
import { writeSysctl } from '../../../src/linux/sysctl.js';
import { Receiver, Sender } from './traffic.js';

export function uniqueLabName() {
  return `test-${randomBytes(4).toString('hex')}`;
}

/** The text of examples/labs/NAME.yaml. */
export function exampleLab(name) {
  return readFileSync(packageFile(`examples/labs/${name}.yaml`), 'utf8');
}

/** A lab for the current test. It is removed when the test ends, and its logs are printed if that fails. */
export async function startLab(text) {
  const lab = new Lab(text);
  onTestFinished(async ({ task }) => {
    if (task.result?.state === 'fail') lab.printLogs();
    await lab.down();
  }, 120_000);
  await lab.up();
  return lab;
}

/** A lab for all tests of a file or `describe`. Sockets and captures are closed after each test. */
export function sharedLab(text) {
  const lab = new Lab(text);
  beforeAll(() => lab.up());
  beforeEach(() => {
    const before = new Set(lab.closers);
    onTestFailed(() => lab.printLogs());
    onTestFinished(() => lab.closeAllBut(before));
  });
  afterAll(() => lab.down());
  return lab;
}

/** Resolves with `{ code, signal, stdout, stderr }` when the process has ended. */
export async function outcomeOf(child) {
  const output = { stdout: '', stderr: '' };
  child.stdout.on('data', (data) => (output.stdout += data));
  child.stderr.on('data', (data) => (output.stderr += data));
  const [code, signal] = await once(child, 'close');
  return { code, signal, ...output };
}

/** Removes a lab if this process dies first, as when a run is interrupted. Gives the function that calls it off. */
function startWatchdog(name) {
  const args = [
    '-c',
    'read _ || exec "$@"',
    'sh',
    process.execPath,
    packageFile('bin/bierctl.js'),
    'lab',
    'down',
    name,
  ];
  const watchdog = spawn('sh', args, { detached: true, stdio: ['pipe', 'ignore', 'ignore'] });
  return () => void watchdog.kill();
}

export class Lab {
  name = uniqueLabName();
  plan;
  closers = new Set();
  private abort = new AbortController();
  private starting;
  private dismissWatchdog;
  private children = [];

  constructor(text) {
    this.plan = parseLab(text, 'lab.yaml', this.name);
  }

  up() {
    this.dismissWatchdog = startWatchdog(this.name);
    this.starting = labUp(this.plan, { signal: this.abort.signal, onFailure: () => this.printLogs() });
    return this.starting;
  }

  async down() {
    this.abort.abort();
    await this.starting?.catch(() => undefined);
    try {
      this.closeAllBut(new Set());
    } finally {
      if (existingLabs().includes(this.name)) await labDown(this.name);
      this.dismissWatchdog?.();
    }
  }

  closeAllBut(kept) {
    for (const close of this.closers) if (!kept.has(close) && this.closers.delete(close)) close();
  }

  // Names and addresses.

  /** `{ directory, config, log, stateDir }`. Keep a foreign daemon's files in `directory`. */
  paths(node) {
    return nodePaths(this.name, node);
  }

  /** `{ number, prefix, subDomains: [{ id, bfrId, address }], vpns: [{ name, source }] }`. */
  router(name) {
    return this.plan.routers.find((router) => router.name === name);
  }

  /** `{ link, port }` of a node towards a peer or a named link; its first by default. */
  attachment(node, towards?) {
    const found = attachmentsOf(this.plan.links, node).find(({ link }) => {
      return !towards || link.name === towards || link.ports.some((port) => port.node === towards);
    });
    if (!found) throw new Error(`${node} has no link to ${towards ?? 'anything'}`);
    return found;
  }

  address(node, family = 4, towards?) {
    return addressOf(this.attachment(node, towards).port, family);
  }

  // Processes.

  /** Runs a synchronous function in the node's namespace: the sockets that it opens stay there. */
  inside(node, action) {
    return inNamespace(namespacePath(this.name, node), action);
  }

  sysctl(node, name, value) {
    this.inside(node, () => writeSysctl(name, value));
  }

  /** Starts a program, such as a foreign daemon. It ends with the lab, even if it forks. */
  spawn(node, command, args = []) {
    const child = spawnInNode(this.name, node, command, args, 'pipe');
    const record = { title: `${command} in ${node}`, output: '' };
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (data) => (record.output += data));
    this.children.push(record);
    return child;
  }

  /** Resolves with `{ code, stdout, stderr }`. */
  exec(node, command, args = []) {
    return outcomeOf(spawnInNode(this.name, node, command, args, ['ignore', 'pipe', 'pipe']));
  }

  /** Resolves with the output of a command that must succeed. */
  async run(node, command, args = []) {
    const { code, stdout, stderr } = await this.exec(node, command, args);
    if (code !== 0) throw new Error(`${command} ${args.join(' ')} in ${node} ended with ${code}: ${stderr}`);
    return stdout;
  }

  bierctl(router, ...args) {
    return this.exec(router, 'bierctl', args);
  }

  /** What `bierctl show WHAT --json` prints, as in `show('a', 'isis neighbors')`. */
  show(router, what) {
    return request(this.paths(router).stateDir, `show ${what}`);
  }

  pid(router) {
    return recordedProcess(this.paths(router).pid);
  }

  /** Starts a router that was stopped or has `daemon: false`, and waits until it forwards. */
  async start(router) {
    await startDaemon(this.name, router);
    await waitUntilForwarding(this.name, router, this.abort.signal);
  }

  async stop(router, signal = 'SIGTERM') {
    process.kill(this.pid(router), signal);
    await expect.poll(() => this.pid(router)).toBeUndefined();
  }

  kill(router) {
    return this.stop(router, 'SIGKILL');
  }

  async restart(router) {
    await this.stop(router);
    await this.start(router);
  }

  /** Lets `edit` change the parsed configuration in place, and writes it back. */
  editConfig(router, edit) {
    const config = load(readFileSync(this.paths(router).config, 'utf8'));
    edit(config);
    writeFileSync(this.paths(router).config, dump(config, { skipInvalid: true, noRefs: true }));
  }

  /** The reload must succeed. To see one fail, use `editConfig` and `bierctl`. */
  async reload(router, edit?) {
    if (edit) this.editConfig(router, edit);
    await request(this.paths(router).stateDir, 'reload');
  }

  /** `b` is a neighbour or a link's name; `state` is 'up' or 'down'. */
  link(a, b, state) {
    return setLink(this.plan, a, b, state);
  }

  /** Of a bridged link, at `a`'s end: 'no-carrier', 'silent' or 'working'. */
  condition(a, b, condition) {
    return setCondition(this.plan, a, b, condition);
  }

  log(router) {
    return existsSync(this.paths(router).log) ? readFileSync(this.paths(router).log, 'utf8') : '';
  }

  printLogs() {
    const daemons = this.plan.daemons.map(({ router }) => ({ title: router, output: this.log(router) }));
    const frr = this.plan.routers.flatMap(({ name }) => {
      const directory = this.paths(name).frr;
      const logs = existsSync(directory)
        ? readdirSync(directory).filter((file) => file.endsWith('.log'))
        : [];
      return logs.map((file) => ({
        title: `${file} in ${name}`,
        output: readFileSync(join(directory, file), 'utf8'),
      }));
    });
    for (const { title, output } of [...daemons, ...frr, ...this.children]) {
      console.error(`--- ${title}\n${output.split('\n').slice(-40).join('\n')}`);
    }
  }

  // Traffic. `options.interface` names another interface than the node's first, such as a host interface.

  /** Options: `source`, `port`, `ttl`, `interface`. */
  async sender(node, group, options = {}) {
    return this.keep(await Sender.open(this.endpoint(node, options), group, options));
  }

  /** Joined already: to `source` alone if that is given. Other options: `port`, `interface`, `join: false`. */
  async receiver(node, group, options = {}) {
    return this.keep(await Receiver.open(this.endpoint(node, options), group, options));
  }

  /**
   * Collects `{ from, bytes }` in `.frames`, for both directions. The link must be a LAN or have
   * `capture: true`: a packet socket on a router does not see what XDP forwards. Only one sender's frames keep
   * their order.
   */
  async capture(node, towards?) {
    const { link } = this.attachment(node, towards);
    if (!link.isBridged) throw new Error(`give the link between ${node} and ${towards} "capture: true"`);
    const frames = [];
    const close = await captureLink(this.name, link, (bytes, from) => frames.push({ from, bytes }));
    return this.keep({ frames, close, pcap: () => pcapOf(frames.map(({ bytes }) => bytes)) });
  }

  /** A PacketSocket that sends raw frames, and collects those that arrive in `.frames`. */
  async packetSocket(node, options = {}) {
    const socket = await openPacketSocket(this.endpoint(node, options), false);
    const frames = [];
    socket.listen((frame) => frames.push(frame));
    return this.keep(Object.assign(socket, { frames }));
  }

  private endpoint(node, options) {
    return { lab: this.name, node, interface: options.interface ?? this.attachment(node).port.interface };
  }

  private keep(resource) {
    this.closers.add(() => resource.close());
    return resource;
  }
}

/** Ethernet frames as a pcap file, for tshark. */
export function pcapOf(frames) {
  const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);
  const records = frames.flatMap((frame, index) => [words(0, index, frame.length, frame.length), frame]);
  return Buffer.concat([words(0xa1b2c3d4, 0x00040002, 0, 0, 262144, 1), ...records]);
}
