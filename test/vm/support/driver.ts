// The driver of this VM's NICs, and the hook that `auto` takes for them at an ordinary MTU.
export const DRIVER = process.env.VM_DRIVER ?? 'virtio_net';
export const USUAL_HOOK = DRIVER === 'e1000e' ? 'tc' : 'xdp';
