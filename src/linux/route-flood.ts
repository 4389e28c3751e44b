// While another daemon loads a full table, one dump afterwards costs less than its million events. So the kernel
// drops them, except for those of host routes and of other tables. Now and then a few are let in, to see if it is over.
import { HEADER_LENGTH } from 'netlink/dist/structs.js';
import { rt } from './route-codecs.js';
import { RTM_DST_LEN, RTM_TABLE } from './routes.js';
import { AF_INET, type FilterInstruction } from './socket.js';

/** So many events within one period are a flood. */
const FLOOD_EVENTS = 1024;
const PERIOD_MS = 500;
const SHUT_MS = 1000;
const ACCEPT: FilterInstruction = [0x06, 0, 0, -1];

function allBut(family: number, table: number): FilterInstruction[] {
  return [
    [0x30, 0, 0, 4], // load the message's type
    [0x15, 1, 0, rt.MessageType.NEWROUTE],
    [0x15, 0, 7, rt.MessageType.DELROUTE],
    [0x30, 0, 0, HEADER_LENGTH], // load the family
    [0x15, 0, 5, family],
    [0x30, 0, 0, HEADER_LENGTH + RTM_TABLE],
    [0x15, 0, 3, table],
    [0x30, 0, 0, HEADER_LENGTH + RTM_DST_LEN],
    [0x15, 1, 0, hostLength(family)],
    [0x06, 0, 0, 0], // refuse
    ACCEPT,
  ];
}

const hostLength = (family: number): number => (family === AF_INET ? 32 : 128);

export class FloodGate {
  private events = 0;
  private periodEnd = 0;
  private isShut = false;
  private timer: NodeJS.Timeout | undefined;

  /** `ended` is called after events have been dropped. */
  constructor(
    private readonly setFilter: (filter: readonly FilterInstruction[]) => void,
    private readonly ended: () => void,
  ) {}

  /** To be called with each route event of a table that is not copied whole. */
  count(body: Buffer): void {
    const family = body.readUInt8(0);
    if (this.isShut || body[RTM_DST_LEN] === hostLength(family)) return;
    const now = performance.now();
    if (now > this.periodEnd) [this.events, this.periodEnd] = [0, now + PERIOD_MS];
    if (++this.events < FLOOD_EVENTS) return;
    this.isShut = true;
    this.setFilter(allBut(family, body.readUInt8(RTM_TABLE)));
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.open(), SHUT_MS);
  }

  close(): void {
    clearTimeout(this.timer);
  }

  private open(): void {
    this.isShut = false;
    this.setFilter([ACCEPT]);
    this.timer = setTimeout(this.ended, PERIOD_MS);
  }
}
