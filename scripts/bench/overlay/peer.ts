// A route reflector that speaks for all other PEs, with the product's codecs and none of its procedures.
import { Socket } from 'node:net';
import type { Attributes } from '../../../src/bgp/attributes.js';
import { CarriedAttributes } from '../../../src/bgp/codec/carried.js';
import { MessageType } from '../../../src/bgp/codec/codes.js';
import { decodeUpdate, AttributeCache } from '../../../src/bgp/codec/decode-update.js';
import { announcement, packUpdates } from '../../../src/bgp/codec/encode-update.js';
import { MessageStream } from '../../../src/bgp/codec/message.js';
import { encodeNlri } from '../../../src/bgp/codec/nlri.js';
import { encodeOpen } from '../../../src/bgp/codec/open.js';
import type { BgpFamily } from '../../../src/bgp/families.js';
import type { Nlri } from '../../../src/bgp/nlri.js';
import { DEFAULT_BGP_CODE_POINTS } from '../../../src/config/sections/bgp.js';
import { namespacePath } from '../../../src/lab/places.js';
import { inNamespace } from '../../../src/linux/namespace.js';
import { openTcpClient } from '../../../src/linux/tcp.js';
import type { Address } from '../../../src/net/address.js';
import type { Testbed } from './testbed.js';
import { OWN_LINK_ADDRESS } from './bulk.js';

export const AS = 65000;
const BGP_PORT = 179;
const carried = new CarriedAttributes(DEFAULT_BGP_CODE_POINTS);

/** Returns a function that encodes UPDATEs with these attributes. */
export function announcer(
  family: BgpFamily,
  attributes: Attributes & { readonly nextHop: Address },
): (nlris: readonly Nlri[]) => Buffer {
  const wire = carried.change({ carried: [] }, { localPref: 100, ...attributes });
  const template = announcement(family, attributes.nextHop, wire, true);
  const encode = (nlri: Nlri): Buffer => encodeNlri(nlri, family, false);
  return (nlris) => Buffer.concat(packUpdates(template, nlris.map(encode)));
}

/** Returns the UPDATEs that answer the routes in an UPDATE from the router. */
export type Answer = (nlris: readonly Nlri[], attributes: Attributes) => Buffer[];

/** Resolves in OpenConfirm: the session comes up with the first KEEPALIVE that is written. */
export async function openSession(testbed: Testbed, answer: Answer): Promise<Socket> {
  const namespace = namespacePath(testbed.plan.name, 'domain');
  const fd = inNamespace(namespace, () => openTcpClient(OWN_LINK_ADDRESS, undefined));
  const socket = new Socket({ fd, manualStart: true } as object).setNoDelay(true);
  testbed.atEnd(() => socket.destroy());
  const stream = new MessageStream();
  const known = new AttributeCache();
  let isAccepted = false;
  socket.on('error', (error) => console.error(`the BGP session failed: ${error.message}`));
  socket.on('data', (bytes: Buffer) => {
    for (const { type, body } of stream.push(bytes)) {
      isAccepted ||= type === MessageType.keepalive;
      if (type !== MessageType.update) continue;
      const { routes } = decodeUpdate(body, { fourByteAs: true, external: false, carried }, known);
      const answers = routes.flatMap(({ nlris, attributes }) =>
        attributes ? answer(nlris, attributes) : [],
      );
      if (answers.length > 0) socket.write(Buffer.concat(answers));
    }
  });
  const open = encodeOpen({
    as: AS,
    routerId: '192.0.2.2',
    holdSeconds: 0,
    families: ['ipv4-vpn', 'ipv4-mvpn'],
    extendedNextHop: ['ipv4-vpn'],
    fourByteAs: true,
    routeRefresh: false,
  });
  socket.connect({ host: OWN_LINK_ADDRESS, port: BGP_PORT }, () => socket.write(open));
  await testbed.until('the router has not accepted the BGP session', () => isAccepted);
  return socket;
}
