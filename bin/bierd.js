#!/usr/bin/env -S node --v8-pool-size=1
import { bierd } from '../dist/bundle/bierd.js';
import { runProgram } from '../dist/bundle/program.js';

await runProgram(bierd);
