// The configuration as a JSON Schema, for editors. It knows keys, numbers and choices. Addresses, and the rules
// between values, are left to `bierd --check`.
import { z } from 'zod';
import { configSchema } from '../../src/config/schema.js';
import { type WrittenForm, writtenFormOf } from '../../src/config/written-forms.js';

type JsonSchema = Record<string, unknown>;

/** Offers `values`, and accepts `words` in any case too. Patterns have no flag for that. */
function oneOf(values: readonly unknown[], words: readonly string[]): JsonSchema {
  const anyCase = words.map((word) =>
    word.replace(/[a-z]/g, (letter) => `[${letter}${letter.toUpperCase()}]`),
  );
  return { anyOf: [{ enum: values }, { type: 'string', pattern: `^(${anyCase.join('|')})$` }] };
}

function fromForm(form: WrittenForm): JsonSchema {
  switch (form.kind) {
    case 'text':
      // An editor's YAML parser guesses types, where bierd reads text.
      return { description: form.expected, type: ['string', 'number', 'boolean'] };
    case 'integer':
      return {
        description: `a whole number from ${form.min} to ${form.max}`,
        type: ['integer', 'string'],
        minimum: form.min,
        maximum: form.max,
        pattern: '^([0-9]+|0[xX][0-9a-fA-F]+)$',
      };
    case 'boolean':
      return oneOf([true, false], ['true', 'yes', 'on', 'false', 'no', 'off']);
    case 'choice':
      return oneOf(form.values, form.values.map(String));
    case 'list': {
      const item = convert(form.item);
      return { anyOf: [{ type: ['array', 'null'], items: item }, item] };
    }
    case 'named':
      return { anyOf: [{ type: ['string', 'number'] }, convert(form.item)] };
  }
}

function fromMapping({ shape }: z.ZodObject<z.ZodRawShape>): JsonSchema {
  const keys = Object.entries(shape);
  const required = keys.filter(([, value]) => !z.safeParse(value, undefined).success).map(([key]) => key);
  return {
    type: required.length > 0 ? 'object' : ['object', 'null'],
    properties: Object.fromEntries(keys.map(([key, value]) => [key, convert(value)])),
    required,
    additionalProperties: false,
  };
}

function fromDefault({ def: { innerType, defaultValue } }: z.ZodDefault): JsonSchema {
  // Other defaults are not held as they are written: a time is in milliseconds.
  const isAsWritten = ['integer', 'boolean', 'choice'].includes(writtenFormOf(innerType)?.kind ?? '');
  return { ...convert(innerType), ...(isAsWritten && { default: defaultValue }) };
}

function convert(schema: z.core.$ZodType): JsonSchema {
  const form = writtenFormOf(schema);
  if (form) return fromForm(form);
  if (schema instanceof z.ZodObject) return fromMapping(schema);
  if (schema instanceof z.ZodDefault) return fromDefault(schema);
  if (schema instanceof z.ZodOptional || schema instanceof z.ZodPrefault) return convert(schema.unwrap());
  if (schema instanceof z.ZodPipe) {
    const isPreprocessed = schema.in instanceof z.ZodTransform && !writtenFormOf(schema.in);
    return convert(isPreprocessed ? schema.out : schema.in);
  }
  return z.toJSONSchema(schema, { target: 'draft-7', io: 'input', unrepresentable: 'any' });
}

export function configJsonSchema(): JsonSchema {
  return {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'bierd configuration',
    ...convert(configSchema),
  };
}
