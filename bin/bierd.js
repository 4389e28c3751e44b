#!/usr/bin/env -S node --v8-pool-size=1
import { bierd } from '../dist/src/cli/bierd.js';
import { runProgram } from '../dist/src/cli/program.js';

await runProgram(bierd);
