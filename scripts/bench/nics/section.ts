// Measures the chosen cases, prints their table, and gives their part of the JSON.
import { compare, type RunOptions } from '../compare.js';
import { Unsupported } from '../contenders/contender.js';
import { ratioOf } from '../figures.js';
import { type Case, casesFor, namesOf, PAYLOAD_BYTES, type Setting } from './cases.js';
import { formatNics, type NicsRow } from './report.js';

export interface NicsOptions extends RunOptions, Setting {
  readonly cases: readonly string[];
}

async function measure(each: Case, options: RunOptions): Promise<NicsRow[]> {
  const { name, title, fanOuts } = each;
  const rowAt = (fanOut: number): NicsRow => ({ case: name, title, fanOut, target: each.target?.(fanOut) });
  const baselineName = `the baseline of ${name}`;
  const lanes = [
    { ...each.lane, name },
    { ...each.baseline, name: baselineName },
  ];
  try {
    return (await compare(lanes, fanOuts, options)).map(({ fanOut, details }) => {
      const { [name]: lane, [baselineName]: baseline } = details;
      return { ...rowAt(fanOut), ratio: lane && baseline && ratioOf(lane, baseline), lane, baseline };
    });
  } catch (error) {
    if (!(error instanceof Unsupported)) throw error;
    return fanOuts.map((fanOut) => ({ ...rowAt(fanOut), refusal: error.message }));
  }
}

export async function nicsSection(options: NicsOptions): Promise<object> {
  console.log(`\nThe conditions of real NICs, with ${PAYLOAD_BYTES}-byte payloads`);
  console.log(`${options.runs} runs of ${options.seconds} s for each figure\n`);
  const chosen = casesFor(options).filter((each) =>
    namesOf(each).some((name) => options.cases.includes(name)),
  );
  const nics: NicsRow[] = [];
  for (const each of chosen) nics.push(...(await measure(each, options)));
  console.log(formatNics(nics));
  return { nics };
}
