// The guest's NICs. They are cabled in pairs inside QEMU, eth0 to eth1, eth2 to eth3 and so on, and lead nowhere else.
import type { Linux } from './kernel.js';

export const DRIVERS = ['virtio_net', 'igb', 'vmxnet3', 'e1000e'] as const;
export type Driver = (typeof DRIVERS)[number];

interface Model {
  /** QEMU's name for it. */
  readonly device: string;
  readonly cables: number;
  /** The kernel that `make test-vm` runs it on. */
  readonly linux: Linux;
}

export const MODELS: Readonly<Record<Driver, Model>> = {
  virtio_net: { device: 'virtio-net-pci', cables: 2, linux: '6.1' },
  igb: { device: 'igb', cables: 6, linux: '6.12' },
  vmxnet3: { device: 'vmxnet3', cables: 3, linux: '6.12' },
  e1000e: { device: 'e1000e', cables: 3, linux: '6.12' },
};

export function nicArguments(driver: Driver): string[] {
  const { device, cables } = MODELS[driver];
  const nics = Array.from({ length: 2 * cables }, (_, index) => {
    const nic = `${device},id=eth${index},netdev=end${index},romfile=`;
    const end = ['-netdev', `hubport,id=end${index},hubid=${index >> 1}`];
    if (driver !== 'igb') return [...end, '-device', nic];
    // On one bus, the addresses of their virtual functions would collide.
    const port = `pcie-root-port,id=port${index},chassis=${index + 1}`;
    return [...end, '-device', port, '-device', `${nic},bus=port${index}`];
  });
  return [...(driver === 'virtio_net' ? [] : ['-machine', 'q35']), ...nics.flat()];
}

/** What the guest writes to its console to pull or plug a cable: only QEMU can take a NIC's carrier away. */
export function cableRequest(cable: number, isPlugged: boolean): string {
  return `the guest sets cable ${cable} ${isPlugged ? 'on' : 'off'}\n`;
}

/** The commands for QEMU's monitor, if a line of the console is such a request. */
export function cableCommands(line: string): string | undefined {
  const [, cable, state] = /the guest sets cable (\d+) (on|off)$/.exec(line) ?? [];
  if (state === undefined) return undefined;
  return [0, 1].map((end) => `set_link eth${2 * Number(cable) + end} ${state}\n`).join('');
}
