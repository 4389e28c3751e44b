// A running daemon's flows and BIFTs as the kernel holds them, read without the daemon's help.
import { readdirSync, readFileSync } from 'node:fs';
import { fromBitString } from '../../../src/bier/bitstring.js';
import { abi } from '../../../src/dataplane/abi.js';
import { BpfMap, u32 } from '../../../src/linux/bpf-map.js';
import { describe, libbpf } from '../../../src/linux/libbpf-functions.js';
import { loadLibrary } from '../../../src/linux/libc.js';
import { addressFromBytes } from '../../../src/net/address.js';

const nextKey = loadLibrary('libbpf.so.1')('int bpf_map_get_next_key(int, void *, void *)');
const NAME_OFFSET = 24;

export function descriptorsOf(pid) {
  return readdirSync(`/proc/${pid}/fdinfo`);
}

/** Throws if the daemon closes a descriptor meanwhile, so call it from a poll. */
function withMapsOf(pid, read) {
  const maps = new Map();
  try {
    for (const fd of descriptorsOf(pid)) {
      const id = /^map_id:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/fdinfo/${fd}`, 'utf8'))?.[1];
      if (!id) continue;
      const own = libbpf().mapFdById(Number(id));
      const [name] = Buffer.from(describe(own, 10).buffer).toString('latin1', NAME_OFFSET).split('\0');
      maps.get(name)?.close();
      maps.set(name, BpfMap.owning(name, own));
    }
    return read((name, key) => maps.get(name).get(typeof key === 'number' ? u32(key) : key)[0], maps);
  } finally {
    for (const map of maps.values()) map.close();
  }
}

/** For a router with one sub-domain and length. Each flow as `source group bfr-ids port-count`. */
export function flowsInKernel(pid, bsl) {
  const { flow_key, action, set_cell, port_cell } = abi().structs;
  return withMapsOf(pid, (value, maps) => {
    const list = (map, struct, index) =>
      index ? [value(map, index), ...list(map, struct, struct.number(value(map, index), 'next'))] : [];
    const flows = [];
    for (
      let key = null, next;
      nextKey(maps.get('flows').fd, key, (next = Buffer.alloc(flow_key.size))) === 0;
      key = next
    ) {
      const length = flow_key.number(next, 'family') === 4 ? 4 : 16;
      const [source, group] = ['source', 'group'].map((field) =>
        flow_key.bytes(next, field).subarray(0, length),
      );
      const current = value(
        'actions',
        value('flow_actions', value('flows', next).readUInt32LE()).readUInt32LE(),
      );
      const bfrIds = list('set_cells', set_cell, action.number(current, 'first_set')).flatMap((cell) =>
        fromBitString(set_cell.bytes(cell, 'bits').subarray(0, bsl / 8), set_cell.number(cell, 'bift')),
      );
      const ports = list('port_cells', port_cell, action.number(current, 'first_port'));
      const from = source.some(Boolean) ? addressFromBytes(source) : '*';
      flows.push(`${from} ${addressFromBytes(group)} ${bfrIds} ${ports.length}`);
    }
    return flows.sort();
  });
}

/** For a router with one sub-domain and length. Each `bfr-id neighbour` that some equal-cost table leads to. */
export function biftInKernel(pid, bsl, core) {
  const { structs, constants } = abi();
  const { bift, bift_entry } = structs;
  return withMapsOf(pid, (value, maps) => {
    const sets = maps.get('bifts').entries / 2;
    const bank = value('.data.bank', 0).readUInt32LE();
    const paths = new Set();
    for (let set = 0; set < sets; set++) {
      const table = value('bifts', bank * sets + set);
      const rows = Array.from({ length: (bift.number(table, 'tables') * bsl) / 64 }, (_, row) => {
        return [
          ...new Uint32Array(
            Uint8Array.from(value('bift_rows', bift.number(table, 'first_row') + row)).buffer,
          ),
        ];
      });
      for (const index of new Set(rows.flat())) {
        const entry = value('bift_entries', index);
        if (bift_entry.number(entry, 'kind') !== constants.ENTRY_NEIGHBOR) continue;
        const bfrIds = fromBitString(bift_entry.bytes(entry, 'fbm').subarray(0, bsl / 8), set);
        const address = bift_entry.bytes(entry, 'address').subarray(0, core === 'ipv4' ? 4 : 16);
        for (const bfrId of bfrIds) paths.add(`${bfrId} ${addressFromBytes(address)}`);
      }
    }
    return [...paths].sort();
  });
}
