import { readFileSync } from 'node:fs';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { sameFlow } from '../../../src/bier/flows.js';

const SOURCE = readFileSync(new URL('../../../src/bier/flows.ts', import.meta.url), 'utf8');
const { statements } = ts.createSourceFile('flows.ts', SOURCE, ts.ScriptTarget.Latest, true);

/** Read from the source, so that a field that is added later is tested too. A list has one item. */
function sampleOf(typeName) {
  if (typeName.endsWith('[]')) return [1];
  const declared = statements.filter(ts.isInterfaceDeclaration).find(({ name }) => name.text === typeName);
  if (!declared) return 1;
  const bases = (declared.heritageClauses ?? []).flatMap(({ types }) => types);
  const fields = declared.members.map(({ name, type }) => [name.text, sampleOf(type.getText())]);
  return Object.assign(Object.fromEntries(fields), ...bases.map((base) => sampleOf(base.getText())));
}

/** Copies that each differ in one place. */
function variantsOf(value) {
  if (Array.isArray(value)) return [[2], [1, 2], []];
  if (typeof value !== 'object') return [2];
  return Object.entries(value).flatMap(([key, field]) =>
    [undefined, ...variantsOf(field)].map((other) => ({ ...value, [key]: other })),
  );
}

test('flows differ if any field does, but for the instance and the group', () => {
  const { instance, group, ...flow } = sampleOf('Flow');
  expect([instance, group, flow.network.id, flow.standby.periodMs]).toEqual([1, 1, 1, 1]);
  expect(sameFlow(flow, structuredClone(flow))).toBe(true);
  expect(variantsOf(flow).filter((other) => sameFlow(flow, other) || sameFlow(other, flow))).toEqual([]);
});
