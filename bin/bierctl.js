#!/usr/bin/env node
import { bierctl } from '../dist/src/cli/bierctl.js';
import { runProgram } from '../dist/src/cli/program.js';

await runProgram(bierctl);
