import { type Command, InvalidArgumentError, Option } from 'commander';
import { request } from '../../control/client.js';
import type { TopologyQuery } from '../../daemon/show/topology-view.js';
import type { Topology } from '../../daemon/show/topology.js';
import { printableJson } from '../../util/text.js';
import { type Filter, FILTER_HELP, filterRows, parseFilter } from '../filter.js';
import { withExamples } from '../program.js';
import { formatDot } from './dot.js';
import { formatText } from './text.js';

const FORMATS = {
  text: formatText,
  dot: formatDot,
  // The layout library is loaded on use, so that other commands start quickly.
  svg: async (topology: Topology) => (await import('./svg.js')).formatSvg(topology),
  json: (topology: Topology) => printableJson(JSON.stringify(topology)),
};

interface Options extends TopologyQuery {
  readonly format: keyof typeof FORMATS;
  readonly json?: true;
}

function wholeNumber(text: string): number {
  if (!/^\d{1,8}$/.test(text)) throw new InvalidArgumentError('Write a whole number.');
  return Number(text);
}

function filterNodes(topology: Topology, filters: readonly Filter[]): Topology {
  const nodes = filterRows(topology.nodes, filters);
  const ids = new Set(nodes.map(({ id }) => id));
  return { ...topology, nodes, links: topology.links.filter(({ from, to }) => ids.has(from) && ids.has(to)) };
}

export function addTopologyCommand(show: Command): void {
  const command = show
    .command('topology')
    .description("the domain, or a flow's tree on it, as text, DOT or SVG")
    .argument('[filters...]', 'which routers to show')
    .option('--flow <[source,]group>', 'draw the tree of a flow that enters here')
    .option('--instance <name>', "the flow's instance, if several have it")
    .option('--network <id>', "the flow's VNI or VSID", wholeNumber)
    .option('--to <bfr-ids>', 'draw the tree from here to these BFR-ids, as 2,5-9')
    .option('--sub-domain <id>', "the router's first by default", wholeNumber)
    .addOption(new Option('--format <format>', 'what to print').choices(Object.keys(FORMATS)).default('text'))
    .addOption(new Option('--json', 'print JSON').conflicts('format'))
    .addHelpText('after', FILTER_HELP)
    .action(async (words: string[], { format, json, ...query }: Options) => {
      const filters = words.map(parseFilter);
      const { stateDir } = command.optsWithGlobals<{ stateDir: string }>();
      const topology = await request<Topology>(stateDir, `show topology ${JSON.stringify(query)}`);
      console.log(await FORMATS[json ? 'json' : format](filterNodes(topology, filters)));
    });
  withExamples(command, {
    'sudo bierctl show topology --flow 198.51.100.2,232.1.1.1': "a channel's tree, at its ingress",
    'sudo bierctl show topology --to 2,5-9 --format svg > tree.svg': 'the way to some routers, as a picture',
    "sudo bierctl show topology 'metric<50' --format dot | dot -Tpdf > near.pdf": 'the routers nearby',
  });
}
