import { describe, expect, test } from 'vitest';
import { parse, problemsOf, routerFile } from '../../support/config.js';

const BGP = 'bgp: { as: 65000, router-id: 192.0.2.1 }';
const RED = 'rd: "65000:1", route-targets: 65000:100';

function file(instances, subDomain = 'bfr-id: 1', bgp = BGP) {
  return routerFile({ subDomain, rest: `${bgp}\ninstances: [${instances}]` });
}

const vpn = (keys) => `{ name: red, mvpn: { ${keys} } }`;
const mvpnOf = (...args) => parse(file(...args)).instances[0].mvpn;

describe('the mvpn section', () => {
  test('needs only an RD and a target', () => {
    expect(mvpnOf(vpn(RED))).toEqual({
      rd: '65000:1',
      importTargets: ['65000:100'],
      exportTargets: ['65000:100'],
      profile: 'vendor',
      upstreamSelection: 'best',
      tunnel: 'selective',
      switchDelay: 3000,
      anySource: 'spt-only',
      sourceTimeout: 210_000,
      sourceAttribute: 'prefix-sid',
      msidPrefixLength: 108,
      behaviors: { 4: 0x45, 6: 0x44 },
    });
  });

  test('needs nothing in the public instance', () => {
    expect(mvpnOf('{ name: public, mvpn: {} }')).toMatchObject({ rd: '0:0', importTargets: [] });
  });

  test('takes defaults from the encapsulation and the profile', () => {
    expect(mvpnOf(vpn(RED), 'bfr-id: 1, encapsulation: g-bier').sourceAttribute).toBe('msid');
    expect(mvpnOf(vpn(`${RED}, profile: rfc`)).upstreamSelection).toBe('highest');
    expect(mvpnOf('{ name: public, mvpn: { profile: rfc } }').upstreamSelection).toBe('best');
  });

  test('adds one-way targets to the common ones', () => {
    expect(
      mvpnOf(vpn(`${RED}, import-targets: [192.0.2.1:7, 65000:100], export-targets: 70000:8`)),
    ).toMatchObject({
      importTargets: ['65000:100', '192.0.2.1:7'],
      exportTargets: ['65000:100', '70000:8'],
    });
  });

  test.each([
    ['{}', 0],
    ['{ threshold: 0 }', 0],
    ['{ threshold: 500kbps }', 500_000],
    ['{ threshold: 1.5 Mbps }', 1_500_000],
  ])('reads switch-to-selective: %s', (text, threshold) => {
    const { switchToSelective } = mvpnOf(vpn(`${RED}, tunnel: inclusive, switch-to-selective: ${text}`));
    expect(switchToSelective).toEqual({ threshold, holdDown: 60_000 });
  });

  test.each([
    [file(vpn('route-targets: 65000:100')), 'a VPN needs a route distinguisher'],
    [file(vpn('rd: "65000:1", import-targets: 65000:100')), 'a VPN needs targets to import and to export'],
    [file(vpn('rd: "70000:70000", route-targets: 65000:100')), 'a route distinguisher, as 65000:1'],
    [file('{ name: public, mvpn: { rd: "65000:1" } }'), 'the public instance always uses 0:0'],
    [file(vpn(`${RED}, profile: rfc, tunnel: inclusive`)), 'no leaf answers an inclusive tunnel'],
    [file(vpn(`${RED}, switch-to-selective: {}`)), 'flows already start on selective tunnels'],
    [file(vpn(`${RED}, tunnel: wildcard, switch-to-selective: { threshold: 500 }`)), 'a rate with its unit'],
    [file(vpn(RED), ''), 'a PE needs a BFR-id'],
    [file(vpn(RED), 'bfr-id: 1', ''), 'add a bgp section'],
    [file(`${vpn(RED)}, { name: blue, mvpn: { rd: "65000:1", route-targets: 1:1 } }`), 'its own rd'],
    [
      file(`${vpn(RED)}, { name: blue, mvpn: { rd: "1:1", route-targets: 65000:100 } }`),
      'import each target once',
    ],
    [file(`{ name: red, source-address: "2001:db8::1", mvpn: { ${RED} } }`), 'give the VPN another address'],
  ])('refuses mistake %#', (text, message) => {
    expect(problemsOf(() => parse(text))).toEqual([expect.stringContaining(message)]);
  });
});
