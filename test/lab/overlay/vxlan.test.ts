import { describe, expect, onTestFinished, test } from 'vitest';
import { decodeIpFrame, encodeIpFrame } from '../../../src/net/ip-packet.js';
import { over, spread } from '../../support/lab/encapsulations.js';
import { exampleLab, sharedLab } from '../../support/lab/lab.js';
import { expectWanted } from '../../support/lab/traffic.js';

const [row] = spread('bierv6');
// The example, with a namespace for each tenant's machines.
const lab = sharedLab(`${over(row, exampleLab('fabric'))}\nhosts: [red1, red2, red3, blue1, blue3]\n`);

const GRE = 47;
const ip = (node, line) => lab.run(node, 'ip', line.split(' '));
const vtepOf = (n) => lab.router(`leaf${n}`).prefix;
/** A group of the VTEPs' family. */
const groupOf = (n) => (row.core === 'ipv4' ? `239.2.2.${n}` : `ff15::${n}`);
const marks = { red: 'aa', blue: 'bb' };

/** Makes a VXLAN device on leaf N. `inside` moves it into that tenant machine. */
async function addDevice(n, vni, group, { inside, options = `local ${vtepOf(n)}`, address }) {
  const [leaf, name] = [`leaf${n}`, `vx${vni}`];
  const node = inside ?? leaf;
  await ip(leaf, `link add ${name} type vxlan id ${vni} dstport 4789 group ${group} dev bier0 ${options}`);
  if (inside) await ip(leaf, `link set ${name} netns bierd.${lab.name}.${inside}`);
  await ip(node, `address add ${address}/24 dev ${name}`);
  await ip(node, `link set ${name} up`);
  const remove = () => lab.exec(node, 'ip', ['link', 'delete', name]);
  onTestFinished(remove);
  return { node, name, remove };
}

async function expectPing({ node, name }, address) {
  await ip(node, `neighbour flush dev ${name}`);
  const ping = async () => (await lab.exec(node, 'ping', ['-c1', '-W1', '-I', name, address])).code;
  await expect.poll(ping).toBe(0);
}

const expectFlooding = (leaf, group, id, bfrIds) =>
  expectWanted(lab, leaf, { group, network: { encapsulation: 'vxlan', id } }, bfrIds);

/** Sends five broadcasts of a tenant. */
function broadcast({ node, name }, tenant) {
  const args = ['-b', '-c5', '-i0.01', '-W0.01', '-p', marks[tenant], '-I', name, '255.255.255.255'];
  return lab.exec(node, 'ping', args);
}

/** Gives the function that counts a tenant's broadcasts on their way to leaf3. */
async function watchLeaf3() {
  const links = [await lab.capture('leaf3', 'spine1'), await lab.capture('leaf3', 'spine2')];
  return (tenant) => {
    const mark = Buffer.alloc(32, marks[tenant], 'hex');
    return links
      .flatMap(({ frames }) => frames)
      .filter(({ from, bytes }) => from !== 'leaf3' && bytes.includes(mark)).length;
  };
}

async function setInstances(keys) {
  const reloadAll = (values) =>
    Promise.all(
      [1, 2, 3].map((n) => lab.reload(`leaf${n}`, ({ instances }) => Object.assign(instances[0], values))),
    );
  await reloadAll(keys);
  onTestFinished(() => reloadAll({ bmld: {}, 'virtual-networks': [] }));
}

const instanceFor = (vni) => ({ vni, 'nodes-group': groupOf(vni + 1), 'queriers-group': groupOf(vni + 2) });

describe.each([
  { form: 'a group for each VNI', red: groupOf(100), blue: groupOf(200) },
  { form: 'a shared group', red: groupOf(1), blue: groupOf(1) },
  {
    form: 'a BMLD instance for each VNI',
    red: groupOf(2),
    blue: groupOf(2),
    bmld: [100, 200].map(instanceFor),
  },
  { form: 'devices moved into the tenants', red: groupOf(3), blue: groupOf(3), isMoved: true },
])('with $form', ({ red, blue, bmld, isMoved }) => {
  test('tenants ping each other, a leaf without the VNI gets nothing, and a tenant moves', async () => {
    if (bmld) await setInstances({ bmld });
    const add = (tenant, n, host) =>
      addDevice(n, tenant === 'red' ? 100 : 200, tenant === 'red' ? red : blue, {
        inside: isMoved ? `${tenant}${n}` : undefined,
        address: `192.168.${tenant === 'red' ? 1 : 2}.${host}`,
      });
    const [red1, red2] = [await add('red', 1, 1), await add('red', 2, 2)];
    const [blue1] = [await add('blue', 1, 1), await add('blue', 3, 3)];
    await expectFlooding('leaf1', blue, 200, [3]);
    await expectFlooding('leaf1', red, 100, [2]);
    await expectPing(red1, '192.168.1.2');
    await expectPing(blue1, '192.168.2.3');

    const reachedLeaf3 = await watchLeaf3();
    await broadcast(red1, 'red');
    await broadcast(blue1, 'blue');
    await expect.poll(() => reachedLeaf3('blue')).toBe(5);
    expect(reachedLeaf3('red')).toBe(0);

    await red2.remove();
    await add('red', 3, 2);
    await expectFlooding('leaf1', red, 100, [3]);
    await expectPing(red1, '192.168.1.2');
    await broadcast(red1, 'red');
    await expect.poll(() => reachedLeaf3('red')).toBe(5);
  });
});

test('an IPv4 group floods too, and a device that is down is withdrawn but keeps its flow', async () => {
  const add = async (n, vni) => {
    await ip(`leaf${n}`, `address replace 192.0.2.${n}/32 dev lo`);
    // The fabric has no routes to these, so every frame is to be flooded.
    return addDevice(n, vni, '239.1.1.1', {
      options: `local 192.0.2.${n} nolearning`,
      address: `192.168.${vni}.${n}`,
    });
  };
  const [first] = [await add(1, 10), await add(2, 10), await add(2, 20)];
  await expectPing(first, '192.168.10.2');
  await ip('leaf2', 'link set vx10 down');
  await expectFlooding('leaf1', '239.1.1.1', 10, []);
  await expectFlooding('leaf2', '239.1.1.1', 10, [1]);
  await expect
    .poll(async () => (await lab.bierctl('leaf1', 'show', 'bmld')).stdout)
    .toMatch(new RegExp(`2 +${vtepOf(2)} +vxlan 20 `));
});

test('Geneve and NVGRE networks that the configuration lists are flooded by their id', async () => {
  const group = groupOf(4);
  await setInstances({});
  // Each id means another network in each encapsulation.
  const [geneve, nvgre] = ['geneve', 'nvgre'].map((encapsulation) => (id) => ({ encapsulation, id }));
  const networks = { leaf2: [geneve(7), nvgre(8)], leaf3: [geneve(8), nvgre(7)] };
  await Promise.all(
    Object.entries({ leaf1: Object.values(networks).flat(), ...networks }).map(([leaf, list]) =>
      lab.reload(leaf, ({ instances }) => {
        instances[0]['virtual-networks'] = list.map((network) => ({ ...network, group }));
      }),
    ),
  );
  // For IPv4, Node names an interface by its address.
  for (const n of [1, 2, 3]) await ip(`leaf${n}`, `address replace 10.9.9.${n}/32 dev bier0`);
  const options = { interface: 'bier0', port: 6081 };
  const [receivers, wires] = [[], []];
  for (const [leaf, list] of Object.entries(networks)) {
    receivers.push(await lab.receiver(leaf, group, options));
    wires.push(await lab.packetSocket(leaf, options));
    for (const network of list) await expectWanted(lab, 'leaf1', { group, network }, [Number(leaf.at(-1))]);
  }

  const source = vtepOf(1);
  const sender = await lab.sender('leaf1', group, { ...options, source });
  const wire = await lab.packetSocket('leaf1', options);
  for (const id of [9, 8, 7, 8]) {
    await sender.sendRaw(Buffer.of(0, 0, 0x65, 0x58, 0, 0, id, 0));
    const payload = Buffer.concat([Buffer.of(0x20, 0, 0x65, 0x58, 0, 0, id, 0), Buffer.alloc(60, 0xff)]);
    wire.send(
      encodeIpFrame({ source, destination: group, protocol: GRE, ttl: 1, payload }, '02:00:00:00:00:01'),
    );
  }
  const idsOf = (packets) => packets.map(({ payload }) => payload[6]);
  await expect.poll(() => receivers.map(({ datagrams }) => idsOf(datagrams))).toEqual([[7], [8, 8]]);
  const greIn = ({ frames }) => frames.map(decodeIpFrame).filter((packet) => packet?.protocol === GRE);
  await expect.poll(() => wires.map(greIn).map(idsOf)).toEqual([[8, 8], [7]]);
});
