// Installs the Debian or Ubuntu packages that a make target needs and this machine lacks.
import { $, which } from 'zx';

const build = ['clang', 'libbpf-dev', 'linux-libc-dev'];
const demo = [...build, 'iproute2', 'ethtool', 'util-linux'];
const packaging = ['systemd', 'groff-base'];
const monitoring = ['curl', 'graphviz', 'python3-prometheus-client'];
const vm = process.arch === 'x64' ? ['qemu-system-x86', 'busybox-static'] : [];
const packagesFor: Record<string, string[]> = {
  demo,
  bench: [...demo, 'frr'],
  fuzz: demo,
  vm: [...demo, ...vm],
  test: [
    ...demo,
    ...monitoring,
    ...packaging,
    ...vm,
    'clang-format',
    'iputils-ping',
    'tshark',
    'frr',
    'gobgpd',
    'bird2',
    'wireguard-go',
    'wireguard-tools',
  ],
};

async function isInstalled(name: string): Promise<boolean> {
  const status = await $({
    nothrow: true,
    quiet: true,
  })`dpkg-query --show ${'--showformat=${Status}'} ${name}`;
  return status.stdout.includes('install ok installed');
}

async function install(target: string): Promise<string | undefined> {
  const wanted = packagesFor[target];
  if (wanted === undefined) return `unknown target; use one of ${Object.keys(packagesFor).join(', ')}`;
  if (process.getuid?.() !== 0) return `network namespaces need root; run: sudo make ${target}`;
  if ((await which('apt-get', { nothrow: true })) === null) {
    console.log(`No apt-get here. Assuming the equivalents of: ${wanted.join(' ')}`);
    return undefined;
  }

  const installed = await Promise.all(wanted.map(isInstalled));
  const missing = wanted.filter((_, index) => !installed[index]);
  if (missing.length === 0) return undefined;

  const apt = $({
    stdio: 'inherit',
    nothrow: true,
    env: { ...process.env, DEBIAN_FRONTEND: 'noninteractive' },
  });
  await apt`apt-get update -qq`;
  const result = await apt`apt-get install -qq --yes --no-install-recommends ${missing}`;
  return result.ok ? undefined : `could not install ${missing.join(' ')}`;
}

const failure = await install(process.argv[2] ?? '');
if (failure !== undefined) {
  console.error(`setup: ${failure}`);
  process.exitCode = 1;
}
