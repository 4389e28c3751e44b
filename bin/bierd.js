#!/usr/bin/env node
import { bierd } from '../dist/src/cli/bierd.js';
import { runProgram } from '../dist/src/cli/program.js';

await runProgram(bierd);
