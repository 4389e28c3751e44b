// What a restarted daemon must know about VPN names before it has heard from any other router.
import { isIP } from 'node:net';
import { z } from 'zod';
import { OPEN_STATES, PRESENCES } from './announcer.js';

const address = z.string().refine((text) => isIP(text) !== 0);
const bfrId = z.int().min(0).max(0xffff);
const subDomain = z.int().min(0).max(0xff);

export const namesCheckpointSchema = z.object({
  heard: z.array(
    z.object({
      sender: z.object({ subDomain, bfrId, prefix: address }),
      selector: z.union([address, z.int().min(0).max(0xffffe), z.null()]),
      vpn: z.string().max(255),
      mayArrive: z.boolean(),
    }),
  ),
  /** By VpnSettings.key. */
  open: z.array(z.tuple([z.string(), z.array(z.tuple([bfrId, z.enum(OPEN_STATES)]))])),
  speakers: z.array(z.tuple([subDomain, z.array(z.tuple([bfrId, z.enum(PRESENCES)]))])),
});
export type NamesCheckpoint = z.output<typeof namesCheckpointSchema>;
