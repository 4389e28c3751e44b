// What the next daemon has to know before any other router has spoken.
import { isIP } from 'node:net';
import { z } from 'zod';
import { OPEN_STANDINGS, PRESENCES } from './announcer.js';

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
  open: z.array(z.tuple([z.string(), z.array(z.tuple([bfrId, z.enum(OPEN_STANDINGS)]))])),
  speakers: z.array(z.tuple([subDomain, z.array(z.tuple([bfrId, z.enum(PRESENCES)]))])),
});
export type NamesCheckpoint = z.output<typeof namesCheckpointSchema>;
