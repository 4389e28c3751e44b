// `decode` and `capture`. The codecs are loaded on use, so that other commands start quickly.
import { type Command, InvalidArgumentError, Option } from 'commander';
import type { CaptureOptions } from './capture.js';
import type { DecodeOptions } from './decode.js';
import { withExamples } from './program.js';

const DECODE_EXAMPLES = {
  'bierctl decode core.pcapng': 'every frame, layer by layer',
  "bierctl decode core.pcap --json | jq 'select(.error)'": 'only the broken ones',
  'sudo tcpdump -U -w - -i core0 | bierctl decode -': 'IS-IS and BGP as they happen',
};

const CAPTURE_EXAMPLES = {
  'sudo bierctl capture --drops': 'what the router drops, and why',
  'sudo bierctl capture -i core0 -c 100 -w core.pcapng': 'a file for Wireshark',
  'sudo bierctl capture --group 232.1.1.1 --sample 1000 | bierctl decode - --json':
    'a sample of one busy group',
};

function integer(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Write a whole number from ${least} to ${most}.`);
  };
}

/** For an option that may be repeated, or given a list with commas. */
function listOf<T>(parse: (text: string) => T): (text: string, earlier?: T[]) => T[] {
  return (text, earlier = []) => [...earlier, ...text.split(',').map(parse)];
}

interface CaptureFlags extends Pick<
  CaptureOptions,
  'stateDir' | 'write' | 'count' | 'direction' | 'source' | 'group' | 'snapLength'
> {
  readonly interface?: string[];
  readonly drops?: true;
  readonly sample?: number;
  readonly duration?: number;
}

export function addPacketCommands(program: Command): void {
  withExamples(program.command('decode'), DECODE_EXAMPLES)
    .description('explain the frames of a pcap or pcapng file')
    .argument('[file]', 'the capture, or - for standard input', '-')
    .option('--json', 'print a line of JSON for each frame')
    .option(
      '--first-label <labels>',
      'labels or BIFT-ids of set 0, if the capture lacks the LSPs',
      listOf(integer(0, 0xfffff)),
    )
    .option('--config <file>', "take the code points from a router's configuration")
    .action(async (file: string, options: DecodeOptions) => {
      await (await import('./decode.js')).decode(file, options);
    });

  const capture = withExamples(program.command('capture'), CAPTURE_EXAMPLES)
    .description('record the frames that XDP forwards or drops, which tcpdump does not see')
    .option('-w, --write <file>', 'write pcapng here; by default it goes to a pipe, and a terminal gets text')
    .option('-i, --interface <names>', 'only these ports', listOf(String))
    .addOption(
      new Option('--direction <direction>', 'only frames that come in, or go out').choices(['in', 'out']),
    )
    .option('--drops', 'only incoming frames that are dropped, or lose a copy')
    .option('--source <address>', 'only multicast from this source, inside BIER or not')
    .option('--group <address>', 'only multicast to this group, inside BIER or not')
    .option('--sample <n>', 'keep one frame in n', integer(1, 0xffffffff))
    .option('-s, --snap-length <bytes>', 'keep only the start of each frame', integer(14, 262_144))
    .option('-c, --count <frames>', 'stop after this many', integer(1, Number.MAX_SAFE_INTEGER))
    .option('--duration <seconds>', 'stop after this long', integer(1, 1_000_000));
  capture.action(async () => {
    const { interface: ports, drops, sample, duration, ...rest } = capture.optsWithGlobals<CaptureFlags>();
    const options = {
      ...rest,
      ports,
      problemsOnly: drops,
      oneIn: sample,
      durationMs: duration && 1000 * duration,
    };
    await (await import('./capture.js')).capture(options);
  });
}
