// `make bench BENCH_FLAGS='--generator pktgen ...'`. docs/internals/pktgen.md describes the method.
import { mkdirSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import type { z } from 'zod';
import { runProgram } from '../../../src/cli/program.js';
import * as field from '../../../src/config/fields.js';
import { validate } from '../../../src/config/issues.js';
import { packageFile } from '../../../src/util/package-file.js';
import { OperatorError } from '../../../src/util/errors.js';
import { MAX_FAN_OUT } from './nics.js';
import { type RouterFlags, runRouter } from './router.js';
import { BSL, findThroughput, lineRate } from './search.js';
import { Tester } from './sender.js';

/** RFC 2544 §9.1. */
const FRAME_SIZES = [64, 128, 256, 512, 1024, 1280, 1518];

interface Flags extends RouterFlags {
  readonly role: 'router' | 'sender';
  readonly megabits?: number;
  readonly frameSizes: number[];
  readonly fanOuts: number[];
  readonly seconds: number;
  readonly steps: number;
  readonly threads: number;
  readonly output: string;
}

function one<T>(schema: z.ZodType<T>): (text: string) => T {
  return (text) => {
    const result = validate(schema, text);
    if (result.problems) throw new InvalidArgumentError(result.problems[0]?.message ?? '');
    return result.value;
  };
}

function several(min: number, max: number): (text: string) => number[] {
  return (text) => text.split(',').map(one(field.integer(min, max)));
}

async function runSender({ megabits, seconds, steps, threads, output, ...flags }: Flags): Promise<void> {
  if (megabits === undefined) throw new OperatorError("give the links' speed, as --megabits 10000");
  mkdirSync(dirname(output), { recursive: true });
  console.log('Waiting for the router to forward');
  const tester = await Tester.start(flags.send, flags.receive, threads);
  for (const fanOut of flags.fanOuts) await tester.warmUp(fanOut);
  const row = (...cells: (string | number)[]): void =>
    console.log(cells.map((cell) => String(cell).padStart(13)).join(''));
  row('Frame bytes', 'Fan-out', 'Packets/s', 'Of line rate', 'Limited by');
  const results = [];
  for (const frameBytes of flags.frameSizes) {
    for (const fanOut of flags.fanOuts) {
      const found = await findThroughput(lineRate(megabits, frameBytes, fanOut), 1.001 / 2 ** steps, (rate) =>
        tester.trial({ frameBytes, fanOut, seconds }, rate),
      );
      const share = `${(100 * found.shareOfLineRate).toFixed(1)}%`;
      row(frameBytes, fanOut, Math.round(found.packetsPerSecond), share, found.limitedBy);
      results.push({ frameBytes, fanOut, ...found });
      const settings = { bsl: BSL, megabits, seconds, steps, threads };
      writeFileSync(output, `${JSON.stringify({ settings, results }, null, 2)}\n`);
    }
  }
  console.log(`\nWrote ${output}`);
}

await runProgram(
  new Command('bench')
    .description('Finds the highest rate that a router on another machine forwards without loss')
    .addOption(new Option('--generator <name>').choices(['pktgen']))
    .addOption(
      new Option('--role <role>', "this machine's").choices(['router', 'sender']).makeOptionMandatory(),
    )
    .requiredOption('--send <interface>', "cabled to the other machine's --receive", one(field.interfaceName))
    .requiredOption('--receive <interface>', "cabled to the other machine's --send", one(field.interfaceName))
    .option('--mode <mode>', "the router's dataplane.mode", one(field.dataplaneMode), 'auto')
    .option('--megabits <speed>', 'the speed of the links, in Mbit/s', one(field.integer(1, 800_000)))
    .option('--frame-sizes <list>', 'with the FCS', several(64, 1518), FRAME_SIZES)
    .option('--fan-outs <list>', 'copies of each packet', several(1, MAX_FAN_OUT), [1, 2, 4, 8, 16])
    .option('--seconds <seconds>', 'the length of a trial', one(field.integer(1, 600)), 10)
    .option('--steps <count>', 'halvings of the search', one(field.integer(1, 16)), 7)
    .option(
      '--threads <count>',
      "pktgen's, one for each CPU",
      one(field.integer(1, availableParallelism())),
      1,
    )
    .option('--output <file>', 'where the JSON goes', packageFile('build/bench-pktgen.json'))
    .action(async (flags: Flags) => {
      if (flags.role === 'router') process.exitCode = await runRouter(flags);
      else await runSender(flags);
    }),
);
