// Ping and trace, for people.
import { formatBfrIds } from '../bier/bitstring.js';
import type {
  Ending,
  Hop,
  PingEvent,
  PingReply,
  PingTarget,
  Probes,
  RouterName,
  TraceResult,
} from '../daemon/services/oam.js';
import { printable } from '../util/text.js';
import { type Columns, formatTable } from './table.js';

const short = ({ name, address }: RouterName): string => printable(name ?? address ?? 'an unknown router');
const full = (router: RouterName): string =>
  router.name && router.address ? `${short(router)} (${router.address})` : short(router);
const ids = (bfrIds: readonly number[]): string =>
  `BFR-id${bfrIds.length > 1 ? 's' : ''} ${formatBfrIds(bfrIds)}`;
const time = (ms: number): string => `${ms.toFixed(2)} ms`;

function heading(
  verb: string,
  bfrIds: readonly number[],
  { subDomain, bsl, entropy, size, packetLength }: Probes,
): string {
  const where = `in sub-domain ${subDomain}, BSL ${bsl}, entropy ${entropy}`;
  return `${verb} ${ids(bfrIds)} ${where}: ${size} bytes, ${packetLength} with BIER`;
}

function formatReply(reply: PingReply): string {
  const { round, bfrId, returnCode, meaning, rttMs, php, duplicate } = reply;
  const who = bfrId === undefined ? `stopped at ${full(reply)}` : `BFR-id ${bfrId}  ${full(reply)}`;
  const notes = [...(php ? ['PHP leaf'] : []), ...(duplicate ? ['DUPLICATE'] : [])];
  return [`#${round}`, who, time(rttMs), `code ${returnCode}, ${meaning}`, ...notes].join('  ');
}

function noteOf({ status, php, duplicates }: PingTarget): string[] {
  if (status === 'php') return ['PHP leaf; need not answer'];
  return [...(php ? ['PHP leaf'] : []), ...(duplicates > 0 ? [`${duplicates} duplicates`] : [])];
}

const PING_COLUMNS: Columns<PingTarget> = {
  'BFR-id': ({ bfrId }) => bfrId,
  Router: ({ name, address }) => name ?? address,
  Sent: ({ sent }) => sent,
  Received: ({ received }) => received,
  Loss: ({ status, lossPercent }) => (status === 'php' ? undefined : `${lossPercent}%`),
  'Min/avg/max ms': ({ rttMs }) =>
    rttMs && [rttMs.min, rttMs.average, rttMs.max].map((ms) => ms.toFixed(2)).join('/'),
  Note: noteOf,
};

export function formatPingEvent(event: PingEvent): string {
  switch (event.type) {
    case 'start': {
      const first = heading('Ping', event.bfrIds, event);
      if (event.unrouted.length === 0) return first;
      return `${first}\nThis router has no BIFT entry for ${ids(event.unrouted)}.`;
    }
    case 'reply':
      return formatReply(event);
    case 'timeout':
      return `#${event.round}  no reply from ${ids(event.bfrIds)}`;
    case 'result':
      return `\n${formatTable(event.result.targets, PING_COLUMNS)}`;
  }
}

function explain(ending: Ending, hop: Hop, { packetLength }: Probes): string {
  const here = short(hop);
  switch (ending.reason) {
    case 'no-entry': {
      const links = ending.lostLinks?.map(
        ({ from, to }) => `${short(from)} has lost its link to ${short(to)}`,
      );
      return links ? `withdrawn from the BIFT, since ${links.join(' and ')}` : `${here} has no BIFT entry`;
    }
    case 'no-next-hop':
      return `${here} has no next hop towards ${short(ending.towards)}`;
    case 'mtu':
      return `${here} has MTU ${ending.mtu} towards ${short(ending.towards)}, and needs ${ending.packetLength}`;
    case 'too-long':
      return `short packets pass from ${here} to ${short(ending.towards)}, but ${packetLength} bytes do not; check the MTUs between them`;
    case 'no-answer':
      if (!ending.towards.address) return `nothing answers beyond ${here}`;
      return `${here} forwards to ${short(ending.towards)}, which does not answer`;
    case 'php':
      return `${here} pops the header for ${short(ending.towards)}, which need not answer`;
    case 'refused':
      return `${here} answers with code ${ending.returnCode}, ${ending.meaning}`;
    case 'loop':
      return `the packet loops back to ${here}`;
    case 'max-ttl':
      return `the maximum TTL ends at ${here}`;
    case 'interrupted':
      return `the trace was interrupted at ${here}`;
  }
}

function describeHop(hop: Hop): string {
  const { ttl, bfrId, php, rttMs, mtu } = hop;
  return [
    full(hop),
    bfrId !== undefined && `BFR-id ${bfrId}`,
    php && 'PHP leaf',
    ttl > 0 && (rttMs === undefined ? 'forwards, but does not answer' : time(rttMs)),
    mtu !== undefined && `MTU ${mtu}`,
  ]
    .filter(Boolean)
    .join('  ');
}

function draw(hop: Hop, probes: Probes): string[] {
  const endings = hop.endings.map((ending) => {
    return [
      `${ending.reason === 'php' ? 'PHP leaf' : 'LOST'} ${ids(ending.bfrIds)}: ${explain(ending, hop, probes)}`,
    ];
  });
  const next = hop.next.toSorted((a, b) => short(a).localeCompare(short(b), 'en', { numeric: true }));
  const children = [...next.map((each) => draw(each, probes)), ...endings];
  const lines = children.flatMap((child, index) => {
    const [first, rest] = index === children.length - 1 ? ['└─ ', '   '] : ['├─ ', '│  '];
    return child.map((line, at) => (at === 0 ? first : rest) + line);
  });
  return [describeHop(hop), ...lines];
}

export function formatTrace(result: TraceResult): string {
  const { targets, tree } = result;
  const answered = targets.filter(({ status }) => status === 'reached').length;
  const first = heading(
    'Trace',
    targets.map(({ bfrId }) => bfrId),
    result,
  );
  return [first, ...draw(tree, result), `${answered} of ${targets.length} answered.`].join('\n');
}
