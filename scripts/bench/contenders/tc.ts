// BIER on the tc hook, by bpf/clone.c.
import { toBitString } from '../../../src/bier/bitstring.js';
import { DEFAULT_OPTION_TYPE } from '../../../src/bier/header.js';
import { u32 } from '../../../src/linux/bpf-map.js';
import { addressBytes, macBytes } from '../../../src/net/address.js';
import type { Network } from '../network.js';
import { attachTcIngress, loadObject } from '../programs.js';
import { BIFT_ID, BSL, NEIGHBORS, ROUTER } from '../traffic.js';
import type { Contender } from './contender.js';

const DE_BRUIJN = 0x03f79d71b4cb0a89n;

function slotOf(bfrId: number): number {
  const bit = (bfrId - 1) % 64;
  return bfrId - 1 - bit + Number(BigInt.asUintN(64, DE_BRUIJN << BigInt(bit)) >> 58n);
}

export function tc(network: Network): Contender {
  return {
    sinkHook: 'tc',
    speaksBier: true,
    start() {
      const router = Buffer.concat([addressBytes(ROUTER.address), u32(BIFT_ID, DEFAULT_OPTION_TYPE)]);
      const object = loadObject('clone', { '.rodata.router': { initialValue: router }, bift: {} });
      for (const { bfrIds, address, mac, portMac, port } of NEIGHBORS) {
        const neighbor = Buffer.concat([
          toBitString(bfrIds, BSL),
          addressBytes(address),
          macBytes(mac),
          macBytes(portMac),
          u32(network.ifindex(port)),
        ]);
        for (const bfrId of bfrIds) object.maps.bift.set(u32(slotOf(bfrId)), neighbor);
      }
      network.inside(() => attachTcIngress(network.ifindex(network.input), object.program('transit')));
    },
  };
}
