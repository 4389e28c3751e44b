// The structures and constants of bpf/lib/abi.h. Offsets and values come from the compiled object, so only the names
// are repeated here, and an object whose names differ is refused.
import { existsSync } from 'node:fs';
import { Btf, type Member, type StructLayout } from '../linux/btf.js';
import { OperatorError } from '../util/errors.js';
import { packageFile } from '../util/package-file.js';

const STRUCTS = {
  settings:
    'bit_hash tunnel_address tunnel_address_sum words port_slots port_slot_factor daemon_port segmenter_entry segmenter_exit bift_count ecmp_seed flow_cache_buckets set_buckets spread_cpus transmit_cpus rfc8296_slots epoch ttl option_type filters_sources mixes_lengths takes_offloads has_ipv6 has_vlans has_bonds has_members has_tc_ports has_raw_ip_ports has_hotplug splits_frames traces_refusals has_isolation has_long_headers takes_popped popped_sub_domain tunnel_length tunnel_takes_popped always_fragments reorders_loads',
  traffic: 'packets bytes',
  port: 'ifindex role mac vlan instance pending_copies sent finished received planned takes_offloads segments_sent segments_back token mtu max_length device queue_base queue_mask queue_head queue_tail pending_sequence batch_frames batch_has_wanted is_isolated is_raw_ip max_fragments next_sharer',
  stamped_port: 'token mtu max_length device',
  fallback_share: 'copies fragment_copies',
  length: 'address first_bift sets words checks_bsl options second_word second_word_mask',
  instance:
    'source tag words bsl_code bfir_id max_payload overhead has_long_header ipv4_label ipv6_label reports_sources',
  rfc8296_bift: 'id index words bsl_code sub_domain has_tunnel',
  bift: 'first_row tables first_port_neighbor own_word own_bit other_bits',
  bift_entry:
    'kind port meter words ether_type popped sharers first_word macs tunnel_cost address stamped fbm',
  prefix_key: 'length instance family address',
  rpf_route: 'port forwards is_loose',
  bgp_neighbor: 'listen_address listen_port remote_port',
  flow_key: 'source group instance family network_kind network_id',
  action: 'first_set first_port checks_rpf checks_root control by_network has_tc_port watch root',
  set_cell: 'next bift bits',
  port_cell: 'next port',
  root_watch: 'standby period wait_to_restore reverts active restoring_since sync_attempts is_new roots',
  notice: 'kind ifindex mtu frame',
  capture_filter:
    'source group one_in snap_length incoming outgoing problems_only family has_source has_group',
  captured: 'time matched ifindex length kept problem is_outgoing is_dropped frame',
  cpu_queue: 'queued known_taken senders_padding taken takers_padding',
  replication_set: 'key copies ports',
} as const;

const ENUMS = {
  limit:
    'MAX_WORDS MAX_FRAGMENTS MAX_REPEATED_BYTES FRAGMENT_ID_COUNTERS MAX_SET_COPIES MAX_FRAME_BYTES STAMPED_WORDS ROW_BITS BATCH_SIZE BLOCK_OUTPUTS TOKEN_COUNT_BITS ANY_INSTANCE MAX_SHARERS BOND_LANES SET_WAYS FLOW_CACHE_WAYS BLOCK_BUCKETS CPU_QUEUE_FRAMES SEGMENTER_MTU',
  port_role: 'PORT_CORE PORT_ACCESS PORT_HOST PORT_DAEMON PORT_IDLE PORT_MEMBER',
  address_role: 'ADDRESS_BIER ADDRESS_BIER_PHP ADDRESS_SOURCE',
  root_flag: 'ROOT_WRONG_VPN',
  entry_kind: 'ENTRY_NO_ROUTE ENTRY_NO_NEXT_HOP ENTRY_NEIGHBOR',
  local_services: 'SERVES_NOTHING SERVES_BGP SERVES_PIM SERVES_LINK',
  network_kind: 'NETWORK_NONE NETWORK_VXLAN NETWORK_NVGRE NETWORK_GENEVE',
  notice_kind:
    'NOTICE_TOO_BIG NOTICE_ICMP_ERROR NOTICE_UNKNOWN_SOURCE NOTICE_WRONG_PORT NOTICE_ECHO NOTICE_ROOT_SWITCHED NOTICE_SET_WANTED NOTICE_KIND_COUNT',
} as const;

type Words<Text extends string> = Text extends `${infer First} ${infer Rest}` ? First | Words<Rest> : Text;
type Value = number | bigint | boolean | Buffer;

export class Struct<Field extends string> {
  readonly size: number;
  readonly members: Readonly<Record<Field, Member>>;

  constructor({ size, members }: StructLayout) {
    this.size = size;
    this.members = Object.fromEntries(members) as Record<Field, Member>;
  }

  /** Fields that `values` lacks become zero. */
  write(target: Buffer, values: Partial<Record<Field, Value>>): Buffer {
    target.fill(0);
    for (const field in values) {
      const value = values[field];
      const { offset, size } = this.members[field];
      if (typeof value === 'bigint') target.writeBigUInt64LE(value, offset);
      else if (value instanceof Buffer) target.subarray(offset, offset + size).set(value);
      else if (value) target.writeUIntLE(Number(value), offset, size);
    }
    return target;
  }

  encode(values: Partial<Record<Field, Value>>): Buffer {
    return this.write(Buffer.allocUnsafe(this.size), values);
  }

  bytes(source: Buffer, field: Field): Buffer {
    const { offset, size } = this.members[field];
    return source.subarray(offset, offset + size);
  }

  number(source: Buffer, field: Field): number {
    const { offset, size } = this.members[field];
    return size === 8 ? Number(source.readBigUInt64LE(offset)) : source.readUIntLE(offset, size);
  }
}

export interface Abi {
  readonly structs: { readonly [Name in keyof typeof STRUCTS]: Struct<Words<(typeof STRUCTS)[Name]>> };
  readonly constants: Readonly<Record<Words<(typeof ENUMS)[keyof typeof ENUMS]>, number>>;
  /** The counters' names as users see them, in the order of enum counter. */
  readonly counterNames: readonly string[];
}

export type FieldsOf<Name extends keyof Abi['structs']> = Parameters<Abi['structs'][Name]['encode']>[0];

const OBJECTS = ['bierd', 'bierd_tc', 'entry', 'spreader', 'refusals'] as const;
export type ObjectName = (typeof OBJECTS)[number];

export function objectPath(name: ObjectName): string {
  const path = packageFile(`build/${name}.bpf.o`);
  if (!existsSync(path)) throw new OperatorError(`${path} is missing; run make build`);
  return path;
}

function readAbi(path: string): Abi {
  const btf = new Btf(path);
  const expect = (type: string, names: ReadonlyMap<string, unknown>, expected: string): void => {
    if ([...names.keys()].join(' ') === expected) return;
    throw new OperatorError(`${path} is from another version of bierd (${type} differs); run make build`);
  };
  const structs = Object.entries(STRUCTS).map(([name, fields]) => {
    const layout = btf.struct(name);
    expect(`struct ${name}`, layout.members, fields);
    return [name, new Struct(layout)];
  });
  const constants = Object.entries(ENUMS).flatMap(([name, names]) => {
    const values = btf.enum(name);
    expect(`enum ${name}`, values, names);
    return [...values];
  });
  const counters = [...btf.enum('counter').keys()].filter((name) => name !== 'COUNTER_COUNT');
  return {
    structs: Object.fromEntries(structs) as Abi['structs'],
    constants: Object.fromEntries(constants) as Abi['constants'],
    counterNames: counters.map((name) => name.toLowerCase().replaceAll('_', '-')),
  };
}

let loaded: Abi | undefined;

export function abi(): Abi {
  return (loaded ??= readAbi(objectPath('bierd')));
}

/** Throws unless libbpf and all the objects are present and readable. */
export function requireObjects(): void {
  abi();
  for (const name of OBJECTS.slice(1)) new Btf(objectPath(name));
}
