// What a restart keeps of the listed routers, so that its first BIFTs are those that it adopted.
import { z } from 'zod';
import { BITSTRING_LENGTHS } from '../../bier/bitstring.js';
import { ENCAPSULATIONS } from '../../bier/header.js';
import type { ListedCheckpoint } from '../../underlay/listed/listed.js';

const address = z.union([z.ipv4(), z.ipv6()]);

const membership = z.object({
  subDomain: z.int(),
  encapsulation: z.enum(ENCAPSULATIONS),
  bfrId: z.int().optional(),
  address: address.optional(),
  firstLabel: z.int().optional(),
  lengths: z.array(z.literal(BITSTRING_LENGTHS)),
  php: z.boolean(),
  tunnels: z.boolean(),
  listDigest: z.int(),
});

export const checkpointSchema: z.ZodType<ListedCheckpoint> = z.object({
  peers: z.array(
    z.object({
      prefix: address,
      state: z.enum(['up', 'refused', 'stopped', 'lost']),
      hasSentHellos: z.boolean().optional(),
      description: z.object({ prefix: address, mtu: z.int(), memberships: z.array(membership) }).optional(),
    }),
  ),
  gateways: z.array(z.object({ port: z.string(), address, prefix: address, carriesFrames: z.boolean() })),
});
