// Runs one command on a stock kernel in QEMU. The guest sees this machine's files, but what it writes stays in
// its memory. It has no way out: its NICs are cabled to each other.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Duplex } from 'node:stream';
import { $, quote, which } from 'zx';
import { OperatorError } from '../../src/util/errors.js';
import { type Kernel, type Linux, stockKernel } from './kernel.js';
import { cableCommands, type Driver, nicArguments } from './nics.js';
import { INSTALLED_QEMU, recentQemu } from './qemu.js';

const EXIT_MARK = 'the guest command ended with ';
const MONITOR_FD = 3;

export interface Machine {
  readonly linux: Linux;
  readonly driver: Driver;
  readonly cpus: number;
}

export interface GuestRun extends Machine {
  readonly command: readonly string[];
  readonly timeoutMs: number;
  readonly onLine: (line: string) => void;
}

const initScript = (modules: readonly string[]): string => `#!/busybox sh
set -e
/busybox mkdir -p /bin /host /memory /root
for applet in insmod mount mkdir cp switch_root; do /busybox ln -s /busybox /bin/$applet; done
for module in ${modules.join(' ')}; do insmod /$module; done
mount -t 9p -o trans=virtio,version=9p2000.L,ro,msize=512000,cache=loose host /host
mount -t tmpfs memory /memory
mkdir /memory/changes /memory/work
mount -t overlay -o lowerdir=/host,upperdir=/memory/changes,workdir=/memory/work root /root
mount -t proc proc /root/proc
mount -t sysfs sysfs /root/sys
mount -t devtmpfs dev /root/dev
mount -t tmpfs run /root/run
cp /busybox /command /root/run
exec switch_root /root /bin/bash /run/command
`;

function guestScript(command: readonly string[]): string {
  const environment = Object.entries({ PATH: process.env.PATH ?? '', HOME: '/run', NO_COLOR: '1' });
  return `export ${environment.map(([name, value]) => `${name}=${quote(value)}`).join(' ')}
ip link set lo up
cd ${quote(process.cwd())} && ${command.map(quote).join(' ')} </dev/null 2>&1 | cat
echo "${EXIT_MARK}\${PIPESTATUS[0]}"
/run/busybox poweroff -f
`;
}

async function makeInitramfs(directory: string, kernel: Kernel, command: readonly string[]): Promise<string> {
  const root = join(directory, 'root');
  mkdirSync(root);
  copyFileSync(await which('busybox'), join(root, 'busybox'));
  for (const path of kernel.modules) copyFileSync(path, join(root, basename(path)));
  writeFileSync(join(root, 'init'), initScript(kernel.modules.map((path) => basename(path))), {
    mode: 0o755,
  });
  writeFileSync(join(root, 'command'), guestScript(command));
  await $({ cwd: root, quiet: true })`ls | busybox cpio -o -H newc > ../initramfs`;
  return join(directory, 'initramfs');
}

function qemuArguments({ driver, cpus }: Machine, kernel: Kernel, initramfs: string): string[] {
  return [
    ...['-accel', 'tcg', '-cpu', 'max', '-smp', String(cpus), '-m', '3G', '-nodefaults', '-no-reboot'],
    ...['-display', 'none', '-serial', 'stdio', '-kernel', kernel.image, '-initrd', initramfs],
    ...['-append', 'console=ttyS0 quiet panic=-1 mitigations=off no_timer_check'],
    ...['-virtfs', 'local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap'],
    ...['-chardev', `socket,id=monitor,fd=${MONITOR_FD}`, '-mon', 'monitor'],
    ...nicArguments(driver),
  ];
}

/** Resolves with the command's exit status. */
export async function runInGuest({ command, timeoutMs, onLine, ...machine }: GuestRun): Promise<number> {
  const kernel = await stockKernel(machine.linux);
  const emulator = machine.driver === 'virtio_net' ? INSTALLED_QEMU : await recentQemu();
  const directory = mkdtempSync(join(tmpdir(), 'bierd-vm-'));
  try {
    const options = qemuArguments(machine, kernel, await makeInitramfs(directory, kernel, command));
    const qemu = spawn('setpriv', ['--pdeathsig', 'KILL', ...emulator.command, ...options], {
      env: { ...process.env, ...emulator.environment },
      stdio: ['ignore', 'pipe', 'pipe', 'pipe'],
      timeout: timeoutMs,
    });
    const [, output, errorOutput, monitor] = qemu.stdio as unknown as [null, Duplex, Duplex, Duplex];
    // The monitor fails only when QEMU ends, which is reported below.
    monitor.on('error', () => undefined).resume();
    let status: number | undefined;
    let errors = '';
    errorOutput.on('data', (data: Buffer) => (errors += data.toString()));
    createInterface({ input: output, crlfDelay: Infinity }).on('line', (line) => {
      const commands = cableCommands(line);
      if (commands !== undefined) monitor.write(commands);
      else if (line.includes(EXIT_MARK)) status = Number(line.split(EXIT_MARK)[1]);
      else if (status === undefined) onLine(line);
    });
    await once(qemu, 'close');
    if (status !== undefined) return status;
    const cause = qemu.killed ? `ran for more than ${timeoutMs / 1000} s` : 'ended before its command';
    throw new OperatorError(`the VM ${cause}\n${errors}`);
  } finally {
    rmSync(directory, { recursive: true, force: true });
  }
}
