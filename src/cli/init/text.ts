// The text of a first configuration.
import { dump } from 'js-yaml';
import { MPLS_IN_UDP_PORT } from '../../bier/tunnel.js';
import { DEFAULT_HELLO_PORT } from '../../config/sections/routers.js';
import type { Address } from '../../net/address.js';
import { groupBy } from '../../util/group-by.js';
import { printable } from '../../util/text.js';
import type { Router } from './peers.js';
import type { PrefixGuess } from './prefix.js';
import type { Choice } from './roles.js';

const NAMES_IN_A_COMMENT = 6;

export interface Plan {
  readonly prefix: PrefixGuess;
  /** The machine's address was not among the peers. */
  readonly isPrefixAdded: boolean;
  readonly routers: readonly Router[];
  readonly choices: readonly Choice[];
  readonly hostInterface: string;
}

/** Quoted unless every YAML reader takes it for text, also inside braces. */
function scalar(text: string): string {
  return /^[a-z][\w.-]*$/i.test(text) && dump(text).trim() === text ? text : JSON.stringify(text);
}

/** A colon at the end would begin a mapping. */
function addressText(address: Address): string {
  return address.endsWith(':') ? `"${address}"` : address;
}

function interfaceList(choices: readonly Choice[], role: Choice['role'], indent: string): string {
  const items = choices.filter((choice) => choice.role === role);
  const lines = items.map(({ name, reason }) => `\n${indent}  - ${scalar(name)} # ${printable(reason)}`);
  return `${indent}interfaces:${lines.join('') || ' [] # none was found'}`;
}

function routerLine({ name, prefix, bfrId }: Router, own: string): string {
  const named = name === undefined ? '' : `, name: ${scalar(name)}`;
  return `        - { prefix: ${addressText(prefix)}, bfr-id: ${bfrId}${named} }${prefix === own ? ' # this machine' : ''}`;
}

function aboutRouters({ routers, isPrefixAdded }: Plan): string[] {
  if (routers.length === 1) {
    return [
      'No peers were given, so this router is alone. Add the others, each with its own bfr-id, or run',
      'bierctl init again with their addresses. Every router needs the same list.',
    ];
  }
  return [
    'The same list on every router. BFR-ids that were not given follow the order of the addresses.',
    'To add a router later, give it a free bfr-id in every file, and leave the others as they are.',
    ...(isPrefixAdded
      ? ['This machine was not among the peers. The others must list it by this same address.']
      : []),
  ];
}

function leftOut(choices: readonly Choice[]): string {
  const unused = choices.filter(({ role }) => role === 'none');
  const lines = Array.from(
    groupBy(unused, ({ reason }) => reason),
    ([reason, group]) => {
      const names = group.slice(0, NAMES_IN_A_COMMENT).map(({ name }) => name);
      const more = group.length - names.length;
      return `#   ${printable(`${names.join(', ')}${more > 0 ? ` and ${more} more` : ''}: ${group.length > 1 ? 'each ' : ''}${reason}`)}\n`;
    },
  );
  return lines.length > 0 ? `\n# Left out:\n${lines.join('')}` : '';
}

function waiting(choices: readonly Choice[]): string {
  const late = choices.find(({ role, comesLate }) => comesLate && role !== 'none');
  if (!late) return '';
  return `\ndataplane:\n  missing-interfaces: wait # at boot, ${printable(late.name)} may be made after bierd has started\n`;
}

export function configText(plan: Plan): string {
  const { prefix, routers, choices, hostInterface } = plan;
  return `# yaml-language-server: $schema=/usr/share/bierd/bierd.schema.json
#
# Written by bierctl init, from this machine's interfaces and routes. Check each guess, then run:
#   bierd --config FILE --check
#   sudo bierctl doctor --config FILE

bier:
  # ${printable(prefix.reason)}
  prefix: ${addressText(prefix.address)}
  # Core ports lead to other routers. BIER is accepted on these only, and their other traffic passes as before.
${interfaceList(choices, 'core', '  ')}
  sub-domains:
    - id: 1
      # MPLS in UDP crosses any IP network, and needs no routed address but the prefix.
      # Let UDP ports ${MPLS_IN_UDP_PORT} (data) and ${DEFAULT_HELLO_PORT} (hellos) through between the routers.
      encapsulation: mpls
      tunnel: udp
${aboutRouters(plan)
  .map((line) => `      # ${line}`)
  .join('\n')}
      routers:
${routers.map((router) => routerLine(router, prefix.address)).join('\n')}

instances:
  - name: public
    # Access ports have the sources and receivers. IGMP and MLD run on them.
${interfaceList(choices, 'access', '    ')}
    # bierd makes this interface, and programs on this machine send and join on it.
    host-interface: ${hostInterface}
    host-routes: true # so do those that name no interface
    bmld: {} # tells the other routers what the receivers here have joined
${waiting(choices)}${leftOut(choices)}`;
}
