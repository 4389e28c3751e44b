// bierctl ping and trace.
import { type Command, InvalidArgumentError } from 'commander';
import { stream } from '../control/client.js';
import type { PingEvent, TraceResult } from '../daemon/services/oam.js';
import { OperatorError } from '../util/errors.js';
import { printableJson } from '../util/text.js';
import { formatPingEvent, formatTrace } from './oam-text.js';
import { withExamples } from './program.js';

interface Options {
  readonly stateDir: string;
  readonly json?: true;
  readonly subDomain?: number;
  readonly bsl?: number;
  readonly entropy?: number;
  readonly size?: number;
  readonly maxTtl?: number;
  readonly timeout?: number;
  readonly count?: number;
  readonly interval?: number;
}

const PING_EXAMPLES = {
  'sudo bierctl ping 2,5-9': 'five requests to each of these BFR-ids',
  'sudo bierctl ping 7 --size 1500': 'whether the core carries 1,500-byte packets',
  'sudo bierctl ping 7 -c 1000 -i 10ms': 'look for loss',
};

const TRACE_EXAMPLES = {
  'sudo bierctl trace 2,5-9': 'the tree to these BFR-ids, and where it breaks',
  'sudo bierctl trace 7 --size 1500': 'find the link whose MTU is too small',
  'sudo bierctl trace 7 --entropy 3': 'another of the equal-cost paths',
};

function wholeNumber(text: string): number {
  if (!/^(\d+|0x[\da-f]+)$/i.test(text)) throw new InvalidArgumentError('Give a whole number.');
  return Number(text);
}

function milliseconds(text: string): number {
  const [, amount, unit] = /^(\d*\.?\d+) ?(ms|s)?$/.exec(text) ?? [];
  if (amount === undefined) throw new InvalidArgumentError('Give seconds, as 0.5, or a time such as 500ms.');
  return Number(amount) * (unit === 'ms' ? 1 : 1000);
}

function addProbeCommand(program: Command, name: string, description: string, maxTtl: number): Command {
  return program
    .command(name)
    .description(`${description}; exit 0 if all answer`)
    .argument('<bfr-ids>', 'the targets, as 2,5-9')
    .option('-d, --sub-domain <id>', 'default: the first in the configuration', wholeNumber)
    .option('--bsl <bits>', "the BitString length; default: the sub-domain's first", wholeNumber)
    .option('-s, --size <bytes>', 'pad requests to match a multicast IP packet of this length', wholeNumber)
    .option('-e, --entropy <number>', 'picks among equal-cost paths; default: 0', wholeNumber)
    .option('-m, --max-ttl <hops>', `default: ${maxTtl}`, wholeNumber)
    .option('-W, --timeout <time>', 'how long to wait for replies; default: 2s', milliseconds)
    .option('--json', 'print the result as JSON');
}

/** Rewrites the daemon's argument names in an error, such as `maxTtl` or `timeoutMs`, as command-line options. */
function inTermsOfOptions(message: string): string {
  return message.replace(/^(\w+?)(?:Ms)?: /, (_, name: string) => {
    return name === 'targets' ? '' : `--${name.replace(/[A-Z]/, '-$&').toLowerCase()}: `;
  });
}

/** Ctrl-C ends the run early, and its result is still printed. */
async function* itemsOf<Item>(command: Command, targets: string): AsyncGenerator<Item> {
  const { stateDir, subDomain, bsl, entropy, size, maxTtl, timeout, count, interval } =
    command.optsWithGlobals<Options>();
  const args = {
    targets,
    subDomain,
    bsl,
    entropy,
    size,
    maxTtl,
    count,
    timeoutMs: timeout,
    intervalMs: interval,
  };
  const finish = new AbortController();
  const abort = (): void => finish.abort();
  process.once('SIGINT', abort);
  process.stdout.once('error', abort);
  try {
    yield* stream<Item>(stateDir, command.name(), args, finish.signal);
  } catch (error) {
    throw error instanceof OperatorError ? new OperatorError(inTermsOfOptions(error.message)) : error;
  } finally {
    process.off('SIGINT', abort);
  }
}

function conclude(command: Command, result: { readonly targets: readonly { status: string }[] }): void {
  if (command.opts<Options>().json) console.log(printableJson(JSON.stringify(result)));
  if (result.targets.some(({ status }) => status !== 'reached')) process.exitCode = 1;
}

export function addOamCommands(program: Command): void {
  const ping = addProbeCommand(program, 'ping', 'send echo requests to BFR-ids', 255)
    .option('-c, --count <requests>', 'default: 5', wholeNumber)
    .option('-i, --interval <time>', 'between requests; default: 1s', milliseconds);
  withExamples(ping, PING_EXAMPLES).action(async (targets: string, { json }: Options) => {
    for await (const event of itemsOf<PingEvent>(ping, targets)) {
      if (!json) console.log(formatPingEvent(event));
      if (event.type === 'result') conclude(ping, event.result);
    }
  });

  const trace = addProbeCommand(program, 'trace', 'draw the tree to BFR-ids, and where it breaks', 30);
  withExamples(trace, TRACE_EXAMPLES).action(async (targets: string, { json }: Options) => {
    for await (const result of itemsOf<TraceResult>(trace, targets)) {
      if (!json) console.log(formatTrace(result));
      conclude(trace, result);
    }
  });
}
