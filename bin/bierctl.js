#!/usr/bin/env node
import { bierctl } from '../dist/bundle/bierctl.js';
import { ignoreClosedReaders, runProgram } from '../dist/bundle/program.js';

ignoreClosedReaders();
await runProgram(bierctl);
