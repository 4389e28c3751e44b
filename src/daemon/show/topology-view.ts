// Resolves a `show topology` query to the sub-domain, BIRT and BFR-ids that topology.ts draws.
import { z } from 'zod';
import { MAX_BFR_ID } from '../../bier/bitstring.js';
import { isReachable } from '../../bier/domain.js';
import { type Flow, flowId } from '../../bier/flows.js';
import { expandRanges, mergeRanges, parseRanges } from '../../config/bfr-ids.js';
import type { Config } from '../../config/types.js';
import { isMulticast, parseAddress } from '../../net/address.js';
import { OperatorError } from '../../util/errors.js';
import type { FlowTableReader } from '../../overlay/flow-table.js';
import { birtOf } from '../../bier/routes.js';
import type { Core } from '../context/core.js';
import { buildTopology, type Topology, type TopologyInput } from './topology.js';

/** With neither `flow` nor `to` there is no tree. */
export interface TopologyQuery {
  /** The router's first by default, or the flow's. */
  readonly subDomain?: number;
  /** `GROUP` or `SOURCE,GROUP`, of a flow that enters the domain at this router. */
  readonly flow?: string;
  /** Needed only if several instances have the flow. */
  readonly instance?: string;
  /** A VNI or VSID within the group. */
  readonly network?: number;
  /** BFR-ids, as `2,5-9`. */
  readonly to?: string;
}

const querySchema: z.ZodType<TopologyQuery> = z
  .strictObject({
    subDomain: z.int(),
    flow: z.string(),
    instance: z.string(),
    network: z.int(),
    to: z.string(),
  })
  .partial();

type Subject = Pick<TopologyInput, 'subDomain' | 'tree'> & { readonly bsl?: number };

function parseQuery(json: string): TopologyQuery {
  try {
    return querySchema.parse(JSON.parse(json || '{}'));
  } catch {
    throw new OperatorError(
      'show topology takes a JSON object with subDomain, flow, instance, network or to',
    );
  }
}

/** A packet takes its (S,G) if there is one, and otherwise its (*,G). A group alone may mean any source. */
function matching(flows: readonly Flow[], source: string | undefined): readonly Flow[] {
  const exact = flows.filter((flow) => flow.source === source);
  if (exact.length > 0) return exact;
  return source === undefined ? flows : flows.filter((flow) => flow.source === undefined);
}

function flowSubject(text: string, query: TopologyQuery, config: Config, table: FlowTableReader): Subject {
  const addresses = text
    .replace(/^\((.*)\)$/, '$1')
    .replace(/^\*,/, '')
    .split(',');
  const [group, source] = addresses.map((each) => parseAddress(each.trim())).reverse();
  if (group === undefined || !isMulticast(group) || addresses.length !== (source === undefined ? 1 : 2)) {
    throw new OperatorError(
      `"${text}" is not a flow; write GROUP or SOURCE,GROUP, as 198.51.100.2,232.1.1.1`,
    );
  }
  const found = config.instances
    .filter(({ name }) => name === (query.instance ?? name))
    .flatMap((instance) => {
      const flows = table.flowsOf(instance.name, group).filter((flow) => flow.network?.id === query.network);
      return matching(flows, source).map((flow) => ({ instance, flow }));
    });
  const [first] = found;
  if (!first) throw new OperatorError(`this router has no flow ${text}; see bierctl show flows`);
  if (found.length > 1) {
    const some = found.slice(0, 5).map(({ flow }) => flowId(flow));
    throw new OperatorError(
      `${text} is ${found.length} flows (${some.join(', ')}); give a source or --instance`,
    );
  }
  const { instance, flow } = first;
  if (flow.bfrIds.length === 0) {
    const remedy = flow.byNetwork ? 'give --network' : 'ask its ingress router';
    throw new OperatorError(`this router sends ${text} to no BFR-id; ${remedy}`);
  }
  const name = { instance: flow.instance, source: flow.source, group, network: flow.network };
  return { subDomain: instance.subDomain, bsl: instance.bsl, tree: { flow: name, bfrIds: flow.bfrIds } };
}

function subDomainSubject({ subDomain, to }: TopologyQuery, { bier }: Config): Subject {
  const own = bier.subDomains.find(({ id }) => id === (subDomain ?? id));
  if (to === undefined && !own && bier.subDomains.length === 0) return { subDomain };
  if (!own) {
    const ids = bier.subDomains.map(({ id }) => id).join(', ');
    throw new OperatorError(`this router is not in that sub-domain; it has ${ids || 'none'}`);
  }
  const subject = { subDomain: own.id, bsl: own.lengths[0]?.bsl };
  if (to === undefined) return subject;
  const ranges = parseRanges(to);
  if (!ranges) throw new OperatorError(`"${to}" is not a list of BFR-ids from 1 to ${MAX_BFR_ID}, as 2,5-9`);
  return { ...subject, tree: { bfrIds: expandRanges(mergeRanges(ranges)) } };
}

export async function topologyView(
  json: string,
  config: Config,
  { rib, flows }: Pick<Core, 'rib' | 'flows'>,
): Promise<Topology> {
  const query = parseQuery(json);
  if (query.flow === undefined && (query.instance ?? query.network) !== undefined) {
    throw new OperatorError('--instance and --network choose among flows; give --flow too');
  }
  if (query.flow !== undefined && (query.to ?? query.subDomain) !== undefined) {
    throw new OperatorError('a flow has its own BFR-ids and sub-domain; leave out --to and --sub-domain');
  }
  const subject =
    query.flow === undefined
      ? subDomainSubject(query, config)
      : flowSubject(query.flow, query, config, flows);
  if (subject.subDomain !== undefined) await rib.survey(subject.subDomain);
  const { protocol, domain } = rib.topology(subject.subDomain);
  // A non-BIER router shows the sub-domain that it carries.
  const subDomain = subject.subDomain ?? domain.filter(isReachable).flatMap(({ bier }) => bier)[0]?.subDomain;
  const table = birtOf(rib.bierRoutes, { subDomain, bsl: subject.bsl });
  return buildTopology({
    bier: config.bier,
    subDomain,
    domain,
    igp: protocol,
    routes: table?.routes ?? [],
    tree: subject.tree,
  });
}
