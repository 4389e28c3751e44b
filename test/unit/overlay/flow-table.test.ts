import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { flowId } from '../../../src/bier/flows.js';
import { FlowTable } from '../../../src/overlay/flow-table.js';
import { staticFlowRows } from '../../../src/overlay/static.js';

const G = '232.1.1.1';
const S = '10.0.0.1';

function tableWithRoomFor(room = Infinity) {
  const sink = {
    room,
    writes: 0,
    installed: new Map(),
    setFlow(flow) {
      this.writes++;
      if (!this.installed.has(flowId(flow)) && this.installed.size >= this.room) return false;
      this.installed.set(flowId(flow), flow);
      return true;
    },
    deleteFlow(name) {
      this.writes++;
      expect(this.installed.delete(flowId(name))).toBe(true);
    },
  };
  const flow = (source?, network?) =>
    sink.installed.get(flowId({ instance: 'red', source, group: G, network }));
  return { table: new FlowTable(sink), sink, flow };
}

describe('the flow table', () => {
  it('lets an empty (S,G) row exclude a source for its own contributor only', () => {
    const { table, flow } = tableWithRoomFor();
    table.setRows('igmp', 'red', G, [{ ports: ['a'] }, { source: S, ports: [] }]);
    table.setRows('pim', 'red', G, [{ ports: ['b'] }]);
    expect([flow().ports, flow(S).ports]).toEqual([['a', 'b'], ['b']]);
  });

  it('gives a virtual network its own BFR-ids and the ports of its group', () => {
    const { table, flow } = tableWithRoomFor();
    const network = { encapsulation: 'vxlan', id: 7 };
    table.setRows('bmld', 'red', G, [
      { bfrIds: [2, 3], byNetwork: true },
      { network, bfrIds: [3] },
    ]);
    table.setRows('igmp', 'red', G, [{ ports: ['a'] }]);
    expect(flow()).toMatchObject({ bfrIds: [2, 3], byNetwork: true });
    expect(flow(undefined, network)).toMatchObject({ bfrIds: [3], ports: ['a'], byNetwork: false });
  });

  it('overrides static BFR-ids by source, adds static joins up, and checks no static source', () => {
    const { table, flow } = tableWithRoomFor();
    const rows = staticFlowRows({
      staticFlows: [
        { group: G, bfrIds: [2, 3] },
        { source: S, group: G, bfrIds: [4] },
      ],
      staticJoins: [
        { group: G, interface: 'a' },
        { source: S, group: G, interface: 'b' },
        { source: '10.0.0.2', group: G, interface: 'c' },
      ],
    });
    table.setRows('static', 'red', G, rows.get(G));
    table.setRows('igmp', 'red', G, [{ source: '10.0.0.2', ports: ['d'], rpfCheck: true }]);
    expect(flow()).toMatchObject({ bfrIds: [2, 3], ports: ['a'] });
    expect(flow(S)).toMatchObject({ bfrIds: [4], ports: ['b', 'a'] });
    expect(flow('10.0.0.2')).toMatchObject({ bfrIds: [2, 3], ports: ['a', 'c', 'd'], rpfCheck: false });
  });

  it('writes only the flows that changed, and tells watchers only of changes', () => {
    const { table, sink } = tableWithRoomFor();
    const rows = (port) => [
      { source: S, ports: [port] },
      { source: '10.0.0.2', ports: ['a'] },
    ];
    for (let index = 0; index < 200; index++) table.setRows('igmp', 'red', `232.1.1.${index}`, rows('a'));
    const heard = [];
    table.watch((...name) => heard.push(name));
    sink.writes = 0;
    table.setRows('igmp', 'red', G, rows('a'));
    table.setRows('pim', 'red', G, []);
    table.setRows('igmp', 'red', G, rows('b'));
    expect([sink.writes, heard]).toEqual([1, [['red', G]]]);
  });

  it('installs a refused flow once there is room', () => {
    const { table, sink, flow } = tableWithRoomFor(1);
    table.setRows('igmp', 'red', '232.9.9.9', [{ ports: ['a'] }]);
    table.setRows('igmp', 'red', G, [{ ports: ['a'] }, { source: S, ports: ['b'] }]);
    expect([flow(), flow(S)]).toEqual([undefined, undefined]);
    table.setRows('igmp', 'red', '232.9.9.9', []);
    expect([flow()?.ports, flow(S)]).toEqual([['a'], undefined]);
    sink.room = 2;
    table.fillRoom();
    expect(flow(S).ports).toEqual(['b']);
  });

  it('treats every packet as the contributors would one by one, whatever the history', () => {
    // Enough for a group's rows to be indexed.
    const sources = [S, '10.0.0.2', '10.0.0.3', '10.0.0.4', '10.0.0.5'];
    const groups = [G, '232.1.1.2'];
    const row = fc.record(
      {
        source: fc.constantFrom(...sources),
        bfrIds: fc.subarray([1, 2, 10]),
        ports: fc.subarray(['a', 'b', 'c']),
        root: fc.constantFrom('2001:db8::1', '2001:db8::2'),
        rpfCheck: fc.boolean(),
        control: fc.boolean(),
      },
      { requiredKeys: [] },
    );
    const step = fc.record({
      contributor: fc.constantFrom('a', 'b', 'c'),
      group: fc.constantFrom(...groups),
      rows: fc.option(fc.uniqueArray(row, { selector: ({ source }) => source, maxLength: 6 })),
    });
    const property = fc.property(fc.array(step, { maxLength: 20 }), (steps) => {
      const { table, sink } = tableWithRoomFor();
      const said = { a: {}, b: {}, c: {} };
      for (const { contributor, group, rows } of steps) {
        if (rows) table.setRows(contributor, 'red', group, rows);
        else table.withdraw(contributor);
        said[contributor] = rows ? { ...said[contributor], [group]: rows } : {};
      }
      for (const group of groups) {
        for (const source of [...sources, '10.9.9.9']) {
          const opinions = Object.values(said).map(({ [group]: rows = [] }) => ({
            ...rows.find((each) => !each.source),
            ...rows.find((each) => each.source === source),
          }));
          const flow = sink.installed.get(`red ${source} ${group}`) ?? sink.installed.get(`red * ${group}`);
          expect(flow !== undefined || opinions.every((each) => Object.keys(each).length === 0)).toBe(true);
          if (!flow) continue;
          const anyHas = (field) => (item) => opinions.some((each) => each[field]?.includes(item));
          const anySays = (field, value) => opinions.some((each) => each[field] === value);
          expect(flow).toMatchObject({
            bfrIds: [1, 2, 10].filter(anyHas('bfrIds')),
            ports: ['a', 'b', 'c'].filter(anyHas('ports')),
            root: opinions.find(({ root }) => root)?.root,
            rpfCheck: anySays('rpfCheck', true) && !anySays('rpfCheck', false),
            control: anySays('control', true),
          });
        }
      }
      for (const contributor of Object.keys(said)) table.withdraw(contributor);
      expect([sink.installed.size, [...table.allGroups()]]).toEqual([0, []]);
    });
    fc.assert(property, { seed: 8279, numRuns: 300 });
  });
});

it('a standby belongs to the root of its own row', () => {
  const table = new FlowTable({ setFlow: () => true, deleteFlow() {} });
  const standby = { root: '2001:db8::2', periodMs: 100 };
  table.setRows('mvpn', 'red', '239.1.1.1', [
    { root: '2001:db8::1', standby },
    { source: '10.0.0.1' },
    { source: '10.0.0.2', root: '2001:db8::3' },
  ]);
  expect(table.flowsOf('red', '239.1.1.1').map((flow) => flow.standby)).toEqual([
    standby,
    standby,
    undefined,
  ]);
});
