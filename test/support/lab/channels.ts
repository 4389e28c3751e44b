import { expectDelivery } from './traffic.js';

/** A source-specific channel that `hosts` have joined. `options` go to the sender and the receivers. */
export async function openChannel(lab, from, hosts, group, options = {}) {
  const sender = await lab.sender(from, group, options);
  const join = { ...options, source: sender.source };
  const receivers = await Promise.all(hosts.map((host) => lab.receiver(host, group, join)));
  return { sender, receivers };
}

/** Requires that each receiver of each channel gets each datagram once. `options` are those of `expectDelivery`. */
export async function expectChannels(channels, options = {}) {
  await Promise.all(channels.map(({ sender, receivers }) => expectDelivery(sender, receivers, options)));
}

/** Requires exact delivery, and resolves with the copies of each datagram that crossed each of a node's links. */
export async function copiesPerLink(lab, node, peers, { sender, receivers }) {
  const count = 20;
  await sender.reach(...receivers);
  const captures = await Promise.all(peers.map((peer) => lab.capture(node, peer)));
  await expectDelivery(sender, receivers, { count });
  for (const capture of captures) capture.close();
  return captures.map((capture) => sender.countIn(capture) / count);
}
