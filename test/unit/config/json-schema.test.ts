import Ajv from 'ajv';
import { load } from 'js-yaml';
import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { configJsonSchema } from '../../../scripts/package/json-schema.js';
import { loadLab } from '../../../src/lab/plan.js';
import { parse, problemsOf, routerFile } from '../../support/config.js';

const schema = configJsonSchema();
const validate = new Ajv().compile(schema);
const errorsIn = (text) => (validate(load(text)) ? [] : validate.errors);

test.each(['examples/router.yaml', 'packaging/bierd.yaml'])('%s fits', (file) => {
  const text = readFileSync(file, 'utf8');
  parse(text);
  expect(errorsIn(text)).toEqual([]);
});

test.each(readdirSync('examples/labs'))('the routers of %s fit', (file) => {
  const { daemons } = loadLab(`examples/labs/${file}`);
  expect(daemons.length).toBeGreaterThan(0);
  for (const { config } of daemons) expect(errorsIn(config)).toEqual([]);
});

test.each([
  { subDomain: 'bsl: 256, encapsulation: G-BIER, bfr-id: "0x10", php-request: yes' },
  { rest: 'instances:\nlog:' },
  {
    bier: 'interfaces: core0',
    rest: 'isis: { net: 49.0001.0000.0000.0001.00, level: 1-2, interfaces: core0 }',
  },
  { rest: 'instances:\n  name: public\n  bmld:' },
])('the short forms fit: %o', (parts) => {
  parse(routerFile(parts));
  expect(errorsIn(routerFile(parts))).toEqual([]);
});

test.each([
  { subDomain: 'bfrid: 1' },
  { subDomain: 'bfr-id: 65536' },
  { subDomain: 'bfr-id: one' },
  { subDomain: 'bsl: [256, 100]' },
  { subDomain: 'php-request: maybe' },
  { rest: 'bgp: { as: 65000 }' },
  { rest: 'isis: { net: 49.0001.0000.0000.0001.00, interfaces: [{ name: a, metrik: 1 }] }' },
  { rest: 'instances: [{ name: public, bmld: { listner: true } }]' },
])('what bierd refuses does not fit: %o', (parts) => {
  expect(problemsOf(() => parse(routerFile(parts)))).not.toEqual([]);
  expect(errorsIn(routerFile(parts))).not.toEqual([]);
});

test('defaults are offered', () => {
  expect(schema.properties.bier.properties.ttl.default).toBe(255);
});
