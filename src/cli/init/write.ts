// Makes a first configuration, and prints or writes it.
import { writeFileSync } from 'node:fs';
import * as field from '../../config/fields.js';
import { parseConfig } from '../../config/load.js';
import { hasCode, messageOf, OperatorError } from '../../util/errors.js';
import { printable } from '../../util/text.js';
import { readMachine } from '../../daemon/init/machine.js';
import { checkPeers, listRouters, parsePeers, readPeersFile, readValue } from './peers.js';
import { choosePrefix } from './prefix.js';
import { chooseHostInterface, chooseRoles } from './roles.js';
import { configText } from './text.js';

export interface InitOptions {
  readonly peersFile?: string;
  readonly prefix?: string;
  readonly output?: string;
  readonly force?: true;
}

function whyUnwritable(error: unknown): string {
  if (hasCode(error, 'EEXIST')) return 'exists already; give --force to replace it';
  if (hasCode(error, 'EISDIR')) return 'is a directory; name the file itself';
  if (hasCode(error, 'ENOENT', 'ENOTDIR')) return 'is in a directory that does not exist; make that first';
  if (hasCode(error, 'EACCES', 'EPERM')) return 'may not be written by this user; use sudo, or another path';
  return `cannot be written (${messageOf(error)})`;
}

export async function init(
  words: readonly string[],
  { peersFile, prefix: written, output, force }: InitOptions,
): Promise<void> {
  if (force && output === undefined)
    throw new OperatorError('--force replaces the file of --output; give that too');
  const given = written === undefined ? undefined : readValue(field.routerAddress, written, '--prefix');
  const peers = [
    ...parsePeers(words.join(' ')),
    ...(peersFile === undefined ? [] : readPeersFile(peersFile)),
  ];
  checkPeers(peers);
  const addresses = peers.map(({ prefix }) => prefix);
  const machine = await readMachine(addresses.filter((address) => address !== given));
  const prefix = choosePrefix(machine, addresses, given);
  const text = configText({
    prefix,
    isPrefixAdded: !addresses.includes(prefix.address),
    routers: listRouters(peers, prefix.address),
    choices: chooseRoles(machine, prefix),
    hostInterface: chooseHostInterface(machine),
  });
  // A machine may have more interfaces than a router can take, and a BFR-id may be beyond the last set.
  parseConfig(Buffer.from(text), 'the new configuration');
  if (output === undefined) return void process.stdout.write(text);
  try {
    writeFileSync(output, text, { flag: force ? 'w' : 'wx' });
  } catch (error) {
    throw new OperatorError(`${output} ${whyUnwritable(error)}`);
  }
  console.log(
    printable(`Wrote ${output}. Check its guesses, then run: sudo bierctl doctor --config ${output}`),
  );
}
