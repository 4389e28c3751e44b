// `make bench`. docs/internals/performance.md describes the method.
import { mkdirSync, writeFileSync } from 'node:fs';
import { cpus, release } from 'node:os';
import { dirname } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import { runProgram } from '../../src/cli/program.js';
import { statusOfSignal } from '../../src/lab/exec.js';
import { packageFile } from '../../src/util/package-file.js';
import { OperatorError } from '../../src/util/errors.js';
import { CONTENDER_NAMES, type ContenderName } from './contenders/index.js';
import { idleSection } from './control/idle.js';
import { portsSection } from './control/ports.js';
import { chooseCpus, pin } from './cores.js';
import { measureFailover } from './failover/measure.js';
import { formatFailover } from './failover/report.js';
import { SCENARIOS } from './failover/scenarios.js';
import { isisSection } from './isis/section.js';
import { CASE_NAMES } from './nics/cases.js';
import { nicsSection } from './nics/section.js';
import { OVERLAY_SECTIONS } from './overlay/sections.js';
import { plotTransit } from './plot.js';
import { formatTransit } from './report.js';
import { routersSection } from './routers/section.js';
import { SPEED_SECTIONS } from './sections.js';
import { BSL, inputFrame, NEIGHBORS, PORTS } from './traffic.js';
import { measureTransit, type TransitOptions } from './transit.js';

const USUAL_SECTIONS = ['failover', 'transit', 'nics'] as const;
const OVERLAY_NAMES = ['joins', 'bmld', 'mvpn', 'rpf'] as const;
const SPEED_NAMES = ['transit', 'nics', 'large', 'edges', 'scale', 'tunnels', 'programs'] as const;
const SECTIONS = ['failover', ...SPEED_NAMES, ...OVERLAY_NAMES, 'isis', 'routers', 'idle', 'ports'] as const;
const RUN_SECONDS = 0.3;
/** Shorter, as the section has many rows. */
const NICS_RUN_SECONDS = 0.2;

interface Flags {
  readonly sections: (typeof SECTIONS)[number][];
  readonly scenarios: string[];
  readonly failures: number;
  readonly cases: string[];
  readonly fanOuts: number[];
  readonly contenders: ContenderName[];
  readonly runs: number;
  readonly seconds?: number;
  readonly repeats: number;
  readonly sizes: number[];
  readonly routers: number[];
  readonly changes: number;
  readonly idleSeconds: number;
  readonly ports: number;
  readonly output: string;
}

type Parser<T> = (text: string) => T;

function numberFrom(min: number, max: number, kind: 'number' | 'whole number'): Parser<number> {
  return (text) => {
    const value = Number(text);
    if (value >= min && value <= max && (kind === 'number' || Number.isInteger(value))) return value;
    throw new InvalidArgumentError(`Write a ${kind} from ${min} to ${max}.`);
  };
}

function oneOf<T extends string>(names: readonly T[]): Parser<T> {
  return (text) => {
    const name = names.find((each) => each === text);
    if (!name) throw new InvalidArgumentError(`Choose from ${names.join(', ')}.`);
    return name;
  };
}

function listOption<T>(flags: string, description: string, item: Parser<T>, all: T[]): Option {
  const parse: Parser<T[]> = (text) => [...new Set(text.split(',').map(item))];
  return new Option(flags, description).argParser(parse).default(all, all.join(','));
}

/** Aborts with the name of the signal. */
function watchInterrupts(): AbortSignal {
  const controller = new AbortController();
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => controller.abort(name));
  return controller.signal;
}

async function failoverSection(flags: Flags, signal: AbortSignal): Promise<object> {
  const scenarios = SCENARIOS.filter(({ name }) => flags.scenarios.includes(name));
  console.log(`\nFailover in ${scenarios.length} labs, ${flags.failures} failures for each figure\n`);
  const failover = await measureFailover(scenarios, flags.failures, signal);
  console.log(formatFailover(failover));
  return { failover };
}

async function transitSection(options: TransitOptions, output: string): Promise<object> {
  const { fanOuts, contenders, runs, seconds } = options;
  const settings = { ports: PORTS, bsl: BSL, frameBytes: inputFrame(NEIGHBORS).length, runs, seconds };
  const duration = Math.ceil(fanOuts.length * contenders.length * runs * seconds);
  console.log(`\nTransit to ${PORTS} veth ports, BSL ${BSL}, ${settings.frameBytes}-byte frames`);
  console.log(`${runs} runs of ${seconds} s for each figure, ${duration} s of traffic in all\n`);

  const transit = await measureTransit(options);
  console.log(formatTransit(transit, contenders));
  if (contenders.includes('ceiling'))
    writeFileSync(`${output.replace(/\.json$/, '')}.svg`, plotTransit(transit));
  return { settings, transit };
}

async function overlaySections(flags: Flags, signal: AbortSignal): Promise<object> {
  const results = {};
  for (const name of OVERLAY_NAMES.filter((each) => flags.sections.includes(each)))
    Object.assign(results, await OVERLAY_SECTIONS[name]({ ...flags, signal }));
  return results;
}

async function speedSections(flags: Flags, signal: AbortSignal): Promise<object> {
  const names = SPEED_NAMES.filter((name) => flags.sections.includes(name));
  if (names.length === 0) return {};
  const { generator, router } = chooseCpus();
  pin(process.pid, generator);
  const results = {};
  for (const name of names) {
    const seconds = flags.seconds ?? (name === 'nics' ? NICS_RUN_SECONDS : RUN_SECONDS);
    const options = { ...flags, seconds, generatorCpu: generator, routerCpu: router, signal };
    if (name === 'transit') Object.assign(results, await transitSection(options, flags.output));
    else if (name === 'nics') Object.assign(results, await nicsSection(options));
    else Object.assign(results, await SPEED_SECTIONS[name](options));
  }
  return results;
}

async function benchmark(flags: Flags, signal: AbortSignal): Promise<void> {
  if (process.getuid?.() !== 0) throw new OperatorError('the benchmark needs root; run: sudo make bench');
  const { output, sections } = flags;
  mkdirSync(dirname(output), { recursive: true });
  const machine = { cpu: cpus()[0]?.model, cpus: cpus().length, kernel: release() };
  console.log(`${machine.cpu}, ${machine.cpus} CPUs, Linux ${machine.kernel}`);
  const results = {
    machine,
    // First, because the other sections pin this process, and so all that it starts, to one core.
    ...(sections.includes('failover') && (await failoverSection(flags, signal))),
    ...(await overlaySections(flags, signal)),
    ...(sections.includes('isis') && (await isisSection({ ...flags, signal }))),
    ...(sections.includes('routers') && (await routersSection({ ...flags, signal }))),
    ...(sections.includes('idle') && (await idleSection({ ...flags, signal }))),
    ...(sections.includes('ports') && (await portsSection({ ...flags, signal }))),
    ...(await speedSections(flags, signal)),
  };
  writeFileSync(output, `${JSON.stringify(results, null, 2)}\n`);
  console.log(`\nWrote ${output}`);
}

const scenarioNames = SCENARIOS.map(({ name }) => name);
const fanOut = numberFrom(1, PORTS, 'whole number');
await runProgram(
  new Command('bench')
    .description('Measures what a failure costs, and how fast bierd forwards')
    .addOption(
      listOption('--sections <list>', `from ${SECTIONS.join(', ')}`, oneOf(SECTIONS), [...USUAL_SECTIONS]),
    )
    .addOption(
      listOption('--scenarios <list>', 'failover: the networks', oneOf(scenarioNames), scenarioNames),
    )
    .option(
      '--failures <count>',
      'failover: failures for each figure',
      numberFrom(1, 1000, 'whole number'),
      3,
    )
    .addOption(listOption('--cases <list>', 'nics: the rows', oneOf(CASE_NAMES), CASE_NAMES))
    .addOption(listOption('--fan-outs <list>', 'copies of each packet', fanOut, [1, 2, 4, 8, 16]))
    .addOption(listOption('--contenders <list>', 'what to measure', oneOf(CONTENDER_NAMES), CONTENDER_NAMES))
    .option('--runs <count>', 'runs for each figure', numberFrom(1, 1000, 'whole number'), 15)
    .option(
      '--seconds <seconds>',
      `the length of a run (default: ${RUN_SECONDS}, and ${NICS_RUN_SECONDS} for nics)`,
      numberFrom(0.01, 5, 'number'),
    )
    .option(
      '--repeats <count>',
      'bmld, mvpn, isis, routers, idle: labs for each figure; ports: ports that come and go',
      numberFrom(1, 100, 'whole number'),
      5,
    )
    .addOption(
      listOption(
        '--sizes <list>',
        'bmld, mvpn, rpf: shares of the full size',
        numberFrom(0.001, 2, 'number'),
        [0.1, 1],
      ),
    )
    .addOption(
      listOption(
        '--routers <list>',
        'isis: the sizes of the domain',
        numberFrom(20, 65_535, 'whole number'),
        [100, 1000, 10_000],
      ),
    )
    .option('--changes <count>', 'isis, routers: changes in each lab', numberFrom(1, 100, 'whole number'), 4)
    .option(
      '--idle-seconds <seconds>',
      'idle: how long the router is watched',
      numberFrom(0.1, 3600, 'number'),
      20,
    )
    .option('--ports <count>', 'ports: how many stay', numberFrom(0, 1000, 'whole number'), 500)
    .option('--output <file>', 'where the JSON goes', packageFile('build/bench.json'))
    .action(async (flags: Flags) => {
      const signal = watchInterrupts();
      try {
        await benchmark(flags, signal);
      } catch (error) {
        if (!signal.aborted) throw error;
        process.exitCode = statusOfSignal(signal.reason as NodeJS.Signals);
      }
    }),
);
