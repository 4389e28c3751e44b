import { macFromBytes, type Mac } from '../../net/address.js';
import { decodeIpFrame } from '../../net/ip-packet.js';
import { PIM_PROTOCOL, type Endpoints } from './messages.js';

export interface PimFrame extends Endpoints {
  readonly from: Mac;
  readonly to: Mac;
  readonly payload: Buffer;
}

/** For a frame that needs no reassembly. Undefined if it holds no PIM. Throws MalformedError. */
export function decodePimFrame(frame: Buffer): PimFrame | undefined {
  const packet = decodeIpFrame(frame);
  return packet?.protocol === PIM_PROTOCOL
    ? { ...packet, to: macFromBytes(frame.subarray(0, 6)) }
    : undefined;
}
