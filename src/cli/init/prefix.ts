// Guesses the address by which the other routers know this one. Pure.
import { type Address, compareAddresses, familyOf, prefixContains } from '../../net/address.js';
import { onLinkPrefixes } from '../../net/link.js';
import { OperatorError } from '../../util/errors.js';
import { type Device, isLoopback, type Machine } from '../../daemon/init/machine.js';

export interface PrefixGuess {
  readonly address: Address;
  /** Absent if the machine does not have the address yet. */
  readonly device?: Device;
  readonly reason: string;
}

function sharedBits(a: Address, b: Address): number {
  let length = familyOf(a) === 4 ? 32 : 128;
  while (length > 0 && !prefixContains({ address: a, length }, b)) length--;
  return length;
}

/** The best first. Each gives its reason if it applies to an address. */
const RULES: readonly ((device: Device, isBesidePeer: boolean) => string | false)[] = [
  ({ name }, isBesidePeer) => isBesidePeer && `The address of ${name}, whose subnet has a peer.`,
  (device) => isLoopback(device) && `The address on ${device.name}, which outlasts any one link.`,
  ({ name, routes }) => routes.peer !== undefined && `The address of ${name}, which leads to the peers.`,
  ({ name, routes }) => routes.defaults.size > 0 && `The address of ${name}, which has the default route.`,
  ({ name, routes }) => routes.haveGateway && `The address of ${name}, which leads to other routers.`,
  ({ name, isRawIp }) => isRawIp && `The address of the tunnel ${name}.`,
  ({ name, kind }) => kind !== 'bridge' && `The address of ${name}, for want of a better one.`,
  ({ name }) => `The address of ${name}, for want of a better one.`,
];

function guess({ devices }: Machine, peers: readonly Address[]): PrefixGuess {
  const [first] = peers;
  const candidates = devices
    .filter(({ up, master, isOfBierd }) => up && master === undefined && !isOfBierd)
    .flatMap((device) => device.addresses.map((own) => ({ own, device })))
    .filter(({ own }) => first === undefined || familyOf(own.address) === familyOf(first))
    .map(({ own, device }) => {
      const subnets = device.routes.peer === undefined ? [] : onLinkPrefixes([own]);
      const isBesidePeer = subnets.some((subnet) => peers.some((peer) => prefixContains(subnet, peer)));
      const reasons = RULES.map((rule) => rule(device, isBesidePeer));
      const rank = reasons.findIndex(Boolean);
      // Without peers to go by, IPv4 has the shorter header.
      const likeness = first === undefined ? -familyOf(own.address) : sharedBits(own.address, first);
      return { address: own.address, device, reason: String(reasons[rank]), rank, likeness };
    });
  const [best] = candidates.sort((a, b) => a.rank - b.rank || b.likeness - a.likeness);
  if (best) return best;
  const what = first === undefined ? 'address' : `IPv${familyOf(first)} address, as the peers have`;
  throw new OperatorError(`no interface that is up has an ${what}; add one, or give --prefix`);
}

export function choosePrefix(
  machine: Machine,
  peers: readonly Address[],
  given: Address | undefined,
): PrefixGuess {
  const [listed, second] = peers.filter((peer) => peer === given || machine.ownAddresses.has(peer));
  if (second !== undefined)
    throw new OperatorError(`the peers ${listed} and ${second} are both this machine; list it once`);
  if (given !== undefined && listed !== undefined && listed !== given)
    throw new OperatorError(`the peer ${listed} is this machine too; remove it, or --prefix`);
  if (given !== undefined && peers.some((peer) => familyOf(peer) !== familyOf(given)))
    throw new OperatorError(
      `--prefix is IPv${familyOf(given)}, and the peers are not; use one family for all`,
    );
  const address = given ?? listed;
  if (address === undefined) return guess(machine, peers.toSorted(compareAddresses));
  const device = machine.devices.find(({ addresses }) => addresses.some((own) => own.address === address));
  if (given === undefined)
    return { address, device, reason: 'The one among the peers that this machine has.' };
  const lacking = ' No interface has it, so bierd puts it on lo; the unicast routing must carry it.';
  return { address, device, reason: `As given.${machine.ownAddresses.has(address) ? '' : lacking}` };
}
