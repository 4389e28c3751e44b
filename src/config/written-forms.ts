// Records what each field accepts, for the JSON Schema. Fields parse text in transforms, which zod cannot
// inspect.
import type { z } from 'zod';

export type WrittenForm =
  | { readonly kind: 'text'; readonly expected: string }
  | { readonly kind: 'integer'; readonly min: number; readonly max: number }
  | { readonly kind: 'boolean' }
  | { readonly kind: 'choice'; readonly values: readonly (string | number)[] }
  | { readonly kind: 'list' | 'named'; readonly item: z.ZodType };

const forms = new WeakMap<object, WrittenForm>();

export function writtenAs<Schema extends z.ZodType>(form: WrittenForm, schema: Schema): Schema {
  forms.set(schema, form);
  return schema;
}

export function writtenFormOf(schema: z.core.$ZodType): WrittenForm | undefined {
  // `.refine()` makes a copy, which knows its original as its parent.
  const { parent } = schema._zod;
  return forms.get(schema) ?? (parent && writtenFormOf(parent));
}
