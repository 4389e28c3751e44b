// Writes what is generated from the commands and the schema into the directory that the argument names.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { bierctl } from '../../src/cli/bierctl.js';
import { bierd } from '../../src/cli/bierd.js';
import { bashCompletion } from './completion.js';
import { configJsonSchema } from './json-schema.js';
import { manPage } from './man.js';

const [directory = 'build/share'] = process.argv.slice(2);
const files = {
  'bierd.8': manPage(bierd, 'bierctl'),
  'bierctl.8': manPage(bierctl, 'bierd'),
  'bierd.bash': bashCompletion(bierd),
  'bierctl.bash': bashCompletion(bierctl),
  'bierd.schema.json': `${JSON.stringify(configJsonSchema())}\n`,
};
mkdirSync(directory, { recursive: true });
for (const [name, text] of Object.entries(files)) writeFileSync(join(directory, name), text);
