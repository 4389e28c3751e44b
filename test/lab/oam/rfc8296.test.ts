// Ping and trace over MPLS and Ethernet. With IS-IS the replies come by UDP, and with static neighbours over BIER.
import { describe, expect, test } from 'vitest';
import { formatTrace } from '../../../src/cli/oam-text.js';
import { ENCAPSULATIONS, formOf, over } from '../../support/lab/encapsulations.js';
import { exampleLab, sharedLab } from '../../support/lab/lab.js';
import { HASTY, outcomes, PATIENT, ping, trace } from '../../support/lab/oam.js';

const [MPLS, ETHERNET] = ENCAPSULATIONS.filter(({ isRfc8296 }) => isRfc8296);
/** The Ethernet header, the BIER header and 256 bits. */
const MESSAGE_OFFSET = 14 + 12 + 32;
const pathOf = ({ address, returnCode, next }) => [[address, returnCode], ...next.flatMap(pathOf)];

describe.each([
  { ...MPLS, underlay: 'isis', replyMode: 2 },
  { ...ETHERNET, underlay: 'static', replyMode: 3 },
])('over $encapsulation, underlay $underlay', (row) => {
  const faults = exampleLab('faults').replace('[head, core]', '{ nodes: [head, core], capture: true }');
  const lab = sharedLab(`underlay: ${row.underlay}\n${over(row, faults)}`);

  test('ping reaches two sets and the router itself, with Proto 5 and the layout of revision 28', async () => {
    const { frames } = await lab.capture('head', 'core');
    expect(outcomes(await ping(lab, 'head', '1,3,300'))).toEqual({
      1: 'reached',
      3: 'reached',
      300: 'reached',
    });
    const messages = () =>
      frames
        .filter(({ bytes }) => formOf(row, bytes) === 'bier')
        .map(({ bytes }) => ({
          proto: bytes[23] & 0x3f,
          bfirId: bytes.readUInt16BE(24),
          firstWord: bytes.readUInt16BE(MESSAGE_OFFSET),
          beyondLength: bytes.length - MESSAGE_OFFSET - bytes.readUInt32BE(MESSAGE_OFFSET + 4),
          replyMode: bytes[MESSAGE_OFFSET + 9],
        }))
        .sort((a, b) => b.bfirId - a.bfirId);
    const request = { proto: 5, bfirId: 1, firstWord: 0x1040, beyondLength: 0, replyMode: row.replyMode };
    const reply = { ...request, bfirId: 0, firstWord: 0x1080 };
    await expect.poll(messages).toEqual([request, request, ...(row.replyMode === 3 ? [reply, reply] : [])]);
  });

  test('trace names each router on the way', async () => {
    const { tree } = await trace(lab, 'head', '3,300');
    const [core, east, far] = ['core', 'east', 'far'].map((name) => lab.router(name).prefix);
    expect(tree.next.flatMap(pathOf).map(([address]) => address)).toEqual([core, east, far]);
    expect(pathOf(tree).at(-1)).toEqual([far, 3]);
  });

  test('a PHP leaf cannot be asked, and is not called lost', async () => {
    await expect
      .poll(async () => outcomes(await trace(lab, 'head', '5', HASTY)))
      .toEqual({ 5: 'php at ' + (row.underlay === 'isis' ? 'core' : lab.router('core').prefix) });
  });

  test('the size that fits is the MTU less the header', async () => {
    expect(outcomes(await ping(lab, 'head', '300', { ...PATIENT, size: 1956 }))).toEqual({ 300: 'reached' });
    expect(formatTrace(await trace(lab, 'head', '300', { ...HASTY, size: 1957, maxTtl: 1 }))).toContain(
      'needs 2001',
    );
  });

  test('show routes tells a static neighbour that is not adjacent from one that is', async () => {
    const [near, beyond] = ['core', 'east'].map((name) => lab.router(name).prefix);
    const neighbors = [
      { address: near, 'bfr-ids': [40] },
      { address: beyond, 'bfr-ids': [41] },
    ];
    await lab.reload('head', ({ bier }) => {
      const [subDomain] = bier['sub-domains'];
      subDomain['static-neighbors'] = neighbors;
    });
    const problems = async () =>
      (await lab.show('head', 'routes')).flatMap(({ bfrId, problem }) =>
        problem ? `${bfrId}: ${problem}` : [],
      );
    await expect
      .poll(problems)
      .toEqual([
        expect.stringMatching(`^41: ${beyond} is not adjacent; it needs a tunnel through .*%to-core$`),
      ]);
  });

  test('a router without a BFR-id says why it cannot ask', async () => {
    await expect(ping(lab, 'core', '1')).rejects.toThrow('add bfr-id to sub-domain 1');
  });
});
