// Where a lab's files and namespaces are. Every path comes from checked names, so `down` needs no record.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { quote } from '../config/problems.js';
import { hasCode, OperatorError } from '../util/errors.js';
import { LAB_NAME, LAB_NAME_RULE } from './schema.js';

const LABS = '/run/bierd-labs';
const NAMESPACES = '/run/netns';
const NAMESPACE_PREFIX = 'bierd';

/** The namespace that holds the bridges. No node can have this name. */
export const BRIDGES = '_bridges';

function entriesOf(directory: string): string[] {
  try {
    return readdirSync(directory);
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return [];
    throw error;
  }
}

export function labDirectory(lab: string): string {
  if (!LAB_NAME.test(lab)) throw new OperatorError(`${quote(lab)} cannot name a lab; write ${LAB_NAME_RULE}`);
  return join(LABS, lab);
}

/** Holds links to this installation's commands, for the PATH inside the lab. */
export function commandDirectory(lab: string): string {
  return join(labDirectory(lab), '.bin');
}

export interface NodePaths {
  readonly directory: string;
  readonly config: string;
  readonly log: string;
  readonly pid: string;
  readonly stateDir: string;
  readonly frr: string;
  readonly wireguard: string;
}

export function nodePaths(lab: string, node: string): NodePaths {
  const directory = join(labDirectory(lab), node);
  return {
    directory,
    config: join(directory, 'bierd.yaml'),
    log: join(directory, 'bierd.log'),
    pid: join(directory, 'bierd.pid'),
    stateDir: join(directory, 'state'),
    frr: join(directory, 'frr'),
    wireguard: join(directory, 'wireguard'),
  };
}

export function namespaceName(lab: string, node: string): string {
  return `${NAMESPACE_PREFIX}.${lab}.${node}`;
}

export function namespacePath(lab: string, node: string): string {
  return join(NAMESPACES, namespaceName(lab, node));
}

function namespaces(): { lab: string; node: string }[] {
  return entriesOf(NAMESPACES).flatMap((entry) => {
    const [prefix, lab = '', node = '', ...rest] = entry.split('.');
    return prefix === NAMESPACE_PREFIX && /^[\w-]+$/.test(node) && rest.length === 0 ? [{ lab, node }] : [];
  });
}

/** The nodes that have a namespace or a directory, and BRIDGES. */
export function existingNodes(lab: string): string[] {
  const withNamespace = namespaces().flatMap((each) => (each.lab === lab ? [each.node] : []));
  const withDirectory = entriesOf(labDirectory(lab)).filter((entry) => !entry.includes('.'));
  return [...new Set([...withNamespace, ...withDirectory])];
}

/** Includes labs that are only partly built. */
export function existingLabs(): string[] {
  const names = new Set([...entriesOf(LABS), ...namespaces().map(({ lab }) => lab)]);
  return [...names].filter((name) => LAB_NAME.test(name)).sort();
}
