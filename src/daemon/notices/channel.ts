// Reads the (S,G) from the frame that comes with a data plane notice. Pure.
import type { FlowName } from '../../bier/flows.js';
import { isRfc8296 } from '../../bier/header.js';
import { isRfc8296Frame, rfc8296BiftOf, readRfc8296Frame } from '../../bier/rfc8296-frames.js';
import { labelRoot } from '../../bier/roots.js';
import type { BierConfig } from '../../config/types.js';
import type { Notice } from '../../dataplane/types.js';
import { addressFromBytes, type Address } from '../../net/address.js';
import { ipHeaderLength } from '../../net/ip-packet.js';

const ETHERNET_HEADER_BYTES = 14;
const DESTINATION_OPTIONS = 60;

interface Addresses {
  readonly source: Address;
  readonly group: Address;
}

function addressesOf(packet: Buffer): Addresses {
  const [offset, length] = packet.readUInt8(0) >> 4 === 4 ? [12, 4] : [8, 16];
  const addressAt = (start: number): Address => addressFromBytes(packet.subarray(start, start + length));
  return { source: addressAt(offset), group: addressAt(offset + length) };
}

/** The (S,G) of an `unknown-source` or `wrong-port` notice. The data plane has checked the IP header. */
export function channelOfNotice({ kind, port, frame }: Notice): (FlowName & { source: Address }) | undefined {
  if ((kind !== 'unknown-source' && kind !== 'wrong-port') || port.instance === undefined) return undefined;
  return { instance: port.instance, ...addressesOf(frame.subarray(ETHERNET_HEADER_BYTES)) };
}

/** The outer source and (S,G) of a `root-switched` notice's packet, which after PHP has no BIER header. */
export function rootSwitchOfNotice(
  { kind, frame }: Notice,
  { subDomains }: BierConfig,
): (Addresses & { root: Address }) | undefined {
  if (kind !== 'root-switched') return undefined;
  if (isRfc8296Frame(frame)) {
    const { header, label, payload } = readRfc8296Frame(frame);
    const own = header
      ? rfc8296BiftOf(subDomains, header.biftId)?.subDomain
      : subDomains.find(({ encapsulation, phpRequest }) => phpRequest && isRfc8296(encapsulation));
    return (
      own && {
        root: labelRoot({ subDomain: own.id, label, bfirId: header?.bfirId ?? 0 }),
        ...addressesOf(payload),
      }
    );
  }
  const outer = frame.subarray(ETHERNET_HEADER_BYTES);
  const body = outer.subarray(ipHeaderLength(6));
  const optionBytes = outer.readUInt8(6) === DESTINATION_OPTIONS ? 8 * (body.readUInt8(1) + 1) : 0;
  return { root: addressesOf(outer).source, ...addressesOf(body.subarray(optionBytes)) };
}
