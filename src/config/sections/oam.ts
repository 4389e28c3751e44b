import type { z } from 'zod';
import { DEFAULT_ECHO_PORT } from '../../bier/header.js';
import type { Prefix } from '../../net/address.js';
import * as field from '../fields.js';

export interface OamConfig {
  /** The UDP port of echo requests and replies. */
  readonly port: number;
  readonly respond: boolean;
  /** The sources whose requests are answered. If absent, the router derives the addresses inside the domain. */
  readonly allowedSources?: readonly Prefix[];
}

export const oamSection = field.mapping({
  port: field.integer(1, 65535).default(DEFAULT_ECHO_PORT),
  respond: field.boolean.default(true),
  'allowed-sources': field
    .nonEmptyList(field.prefix, 'list some prefixes, or set respond to false')
    .optional(),
});

export function resolveOam(section: z.output<typeof oamSection>): OamConfig {
  return { port: section.port, respond: section.respond, allowedSources: section['allowed-sources'] };
}
