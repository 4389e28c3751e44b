// Keeps bierd's IS-IS off the interfaces that have another speaker: a configuration is refused, and a link on
// which one starts later counts as down until it has gone.
import { setTimeout as delay } from 'node:timers/promises';
import type { Config } from '../../config/types.js';
import { listInterfaces } from '../../linux/interfaces.js';
import { withNetlink } from '../../linux/netlink.js';
import { Alarm } from '../../util/alarm.js';
import { OperatorError } from '../../util/errors.js';
import type { LinkListener, LinkState } from '../../net/link.js';
import type { IsisLink } from '../../underlay/isis/interfaces.js';
import type { Uses } from '../context/context.js';
import type { LinkOptions, OpenLink } from '../kernel/link.js';
import { OtherSpeakers, SPEAKER_REMEDY, speakerConflicts } from './other-speakers.js';

/** No event tells of another's socket. */
const LOOK_MS = 1000;
/** The sockets of a bierd that was just killed take a moment to close. */
const SECOND_LOOK_MS = 500;

export async function refuseOtherSpeakers(config: Config): Promise<void> {
  const look = (): string[] => speakerConflicts(config, () => withNetlink(listInterfaces)) ?? [];
  if (look().length === 0) return;
  await delay(SECOND_LOOK_MS);
  const conflicts = look();
  if (conflicts.length > 0)
    throw new OperatorError(
      `${conflicts.join(', and ')}; two speakers would break its adjacencies, so ${SPEAKER_REMEDY}`,
    );
}

class GuardedLink implements IsisLink {
  private link: OpenLink | undefined;
  private lastState: LinkState;
  private listener: LinkListener | undefined;

  constructor(
    readonly name: string,
    private readonly open: () => OpenLink,
    private readonly closed: () => void,
  ) {
    this.link = open();
    this.lastState = this.link.state;
  }

  get state(): LinkState {
    return this.link?.state ?? this.lastState;
  }

  get isSuspended(): boolean {
    return this.link === undefined;
  }

  send(frame: Buffer): void {
    this.link?.send(frame);
  }

  listen(listener: LinkListener | undefined): void {
    this.listener = listener;
    this.link?.listen(listener);
  }

  close(): void {
    this.link?.close();
    this.closed();
  }

  /** The sockets are closed, so that of two bierds only one gives way. */
  suspend(): void {
    this.lastState = { ...this.state, up: false };
    this.link?.close();
    this.link = undefined;
    this.listener?.stateChanged();
  }

  resume(): void {
    this.link = this.open();
    this.link.listen(this.listener);
    this.listener?.stateChanged();
  }
}

export class SpeakerGuard {
  private readonly links = new Set<GuardedLink>();
  private readonly speakers = new OtherSpeakers();
  private readonly alarm: Alarm;

  constructor(private readonly context: Uses<'log' | 'clock' | 'interfaces'>) {
    this.alarm = new Alarm(context.clock, () => this.look());
    this.alarm.ringWithin(LOOK_MS);
  }

  openLink(name: string, options: LinkOptions): IsisLink {
    const link: GuardedLink = new GuardedLink(
      name,
      () => this.context.interfaces.openLink(name, options),
      () => this.links.delete(link),
    );
    this.links.add(link);
    return link;
  }

  private look(): void {
    const { log } = this.context;
    this.alarm.ringWithin(LOOK_MS);
    const ifindexes = this.context.interfaces.ifindexes();
    const ifindexOf = ({ name }: GuardedLink): number => ifindexes.get(name) ?? 0;
    const speakers = this.speakers.on(new Set(Array.from(this.links, ifindexOf)));
    if (!speakers) {
      this.alarm.cancel();
      return log.warn({ remedy: 'modprobe af_packet_diag' }, 'cannot look for other IS-IS speakers');
    }
    for (const link of this.links) {
      const speaker = speakers.get(ifindexOf(link));
      if (speaker !== undefined && !link.isSuspended) {
        const fields = { interface: link.name, speaker, remedy: SPEAKER_REMEDY };
        log.error(fields, 'another IS-IS speaker runs on this interface; leaving it to that');
        link.suspend();
      } else if (speaker === undefined && link.isSuspended) {
        log.info({ interface: link.name }, 'the other IS-IS speaker has gone');
        link.resume();
      }
    }
  }
}
