#!/usr/bin/env node
import { bierctl } from '../dist/src/cli/bierctl.js';
import { ignoreClosedReaders, runProgram } from '../dist/src/cli/program.js';

ignoreClosedReaders();
await runProgram(bierctl);
