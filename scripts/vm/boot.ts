// Runs one command on the stock kernel in QEMU. The guest sees this machine's files, but what it writes stays in
// its memory. It has no way out: its four NICs are two pairs, eth0 to eth1 and eth2 to eth3, linked inside QEMU.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { $, quote, which } from 'zx';
import { OperatorError } from '../../src/util/errors.js';
import { MODULES, stockKernel } from './kernel.js';

const EXIT_MARK = 'the guest command ended with ';
const NICS = 4;

export interface GuestRun {
  readonly command: readonly string[];
  readonly timeoutMs: number;
  readonly onLine: (line: string) => void;
}

const INIT = `#!/busybox sh
set -e
/busybox mkdir -p /bin /host /memory /root
for applet in insmod mount mkdir cp switch_root; do /busybox ln -s /busybox /bin/$applet; done
for module in ${MODULES.join(' ')}; do insmod /$module.ko; done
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

async function makeInitramfs(directory: string, kernel: string, command: readonly string[]): Promise<string> {
  const root = join(directory, 'root');
  mkdirSync(root);
  copyFileSync(await which('busybox'), join(root, 'busybox'));
  for (const name of MODULES) copyFileSync(join(kernel, `${name}.ko`), join(root, `${name}.ko`));
  writeFileSync(join(root, 'init'), INIT, { mode: 0o755 });
  writeFileSync(join(root, 'command'), guestScript(command));
  await $({ cwd: root, quiet: true })`ls | busybox cpio -o -H newc > ../initramfs`;
  return join(directory, 'initramfs');
}

function qemuArguments(kernel: string, initramfs: string): string[] {
  const nics = Array.from({ length: NICS }, (_, index) => [
    ...['-netdev', `hubport,id=nic${index},hubid=${index >> 1}`],
    ...['-device', `virtio-net-pci,netdev=nic${index},romfile=`],
  ]);
  return [
    ...['-accel', 'tcg', '-cpu', 'max', '-m', '3G', '-nodefaults', '-no-reboot'],
    ...['-display', 'none', '-serial', 'stdio', '-kernel', join(kernel, 'vmlinuz'), '-initrd', initramfs],
    ...['-append', 'console=ttyS0 quiet panic=-1 mitigations=off no_timer_check'],
    ...['-virtfs', 'local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap'],
    ...nics.flat(),
  ];
}

/** Resolves with the command's exit status. */
export async function runInGuest({ command, timeoutMs, onLine }: GuestRun): Promise<number> {
  const kernel = await stockKernel();
  const directory = mkdtempSync(join(tmpdir(), 'bierd-vm-'));
  try {
    const options = qemuArguments(kernel, await makeInitramfs(directory, kernel, command));
    const qemu = spawn('setpriv', ['--pdeathsig', 'KILL', 'qemu-system-x86_64', ...options], {
      stdio: ['ignore', 'pipe', 'pipe'],
      timeout: timeoutMs,
    });
    let status: number | undefined;
    let errors = '';
    qemu.stderr.on('data', (data: Buffer) => (errors += data.toString()));
    createInterface({ input: qemu.stdout, crlfDelay: Infinity }).on('line', (line) => {
      if (line.includes(EXIT_MARK)) status = Number(line.split(EXIT_MARK)[1]);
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
