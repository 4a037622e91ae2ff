import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { describeNetwork } from '../../../src/host/macos/network.ts';
import { isNetworkChange, parseRoutes } from '../../../src/host/macos/parse.ts';
import { run, seeds } from '../../fuzz/targets/macos-reports.ts';
import { REPORTS } from './macos-reports.ts';

const find = (name: string, reports = REPORTS) =>
  describeNetwork(reports).interfaces.find((each) => each.name === name);
const withRoutes = (lines: string) => ({ ...REPORTS, netstat: REPORTS.netstat.replace('127 ', `${lines}\n127 `) });

describe("a Mac's interfaces", () => {
  test('WiFi has its usable addresses, the temporary one first', () => {
    expect(find('en0')).toEqual({
      name: 'en0',
      index: 11,
      kind: 'wifi',
      metered: false,
      carrier: true,
      addresses: [
        { address: '2001:db8:1::7e', prefixLength: 64 },
        { address: '2001:db8:1::5ec', prefixLength: 64 },
        { address: '192.168.1.20', prefixLength: 24 },
        { address: 'fd00::20', prefixLength: 64 },
      ],
      defaultRoutes: [4, 6],
      gateways: ['192.168.1.1', 'fe80::1'],
      metric: 0,
      mtu: 1500,
      dnsServers: ['192.168.1.1'],
      networkId: '192.168.1.1 fe80::1 192.168.1.20',
      virtual: false,
      vpn: false,
    });
  });

  test('a renamed phone is metered tethering, ranked after WiFi', () => {
    expect(find('en8')).toMatchObject({
      kind: 'tethering',
      metered: true,
      metric: 3,
      dnsServers: ['172.20.10.1'],
      virtual: false,
    });
  });

  test('an unplugged adapter has no carrier, AirDrop and tunnels are virtual, and loopback is left out', () => {
    expect(find('en5')).toMatchObject({ kind: 'ethernet', carrier: false, virtual: false, defaultRoutes: [] });
    expect([find('awdl0')?.virtual, find('utun0')?.virtual, find('lo0')]).toEqual([true, true, undefined]);
  });

  test('WiFi that the system calls expensive is metered', () => {
    expect(
      find('en0', { ...REPORTS, ifconfig: REPORTS.ifconfig.replace('TXSTART', 'TXSTART,EXPENSIVE') })?.metered,
    ).toBe(true);
  });
});

describe('a full-tunnel VPN', () => {
  test("is not seen in the system's own tunnels, nor in a split one", () => {
    expect(
      describeNetwork(withRoutes('10  10.8.0.1  UGSc  utun4\n100.64/10  link#20  UCS  utun4')).fullTunnelVpn,
    ).toBeUndefined();
  });

  test('is seen in two half routes', () => {
    expect(
      describeNetwork(withRoutes('0/1  10.8.0.1  UGScg  utun4\n128.0/1  10.8.0.1  UGSc  utun4')).fullTunnelVpn,
    ).toBe('utun4');
  });

  test('is seen in the unscoped default route', () => {
    const { netstat } = withRoutes('default  link#20  UCSg  utun4');
    expect(describeNetwork({ ...REPORTS, netstat: netstat.replace('UGScg ', 'UGScIg ') }).fullTunnelVpn).toBe('utun4');
  });
});

test('the older table with Refs and Use is read too', () => {
  expect(
    parseRoutes('Internet:\nDestination Gateway Flags Refs Use Netif Expire\n192.168.1 link#4 UCS 3 0 en0\n'),
  ).toEqual([{ destination: '192.168.1.0', prefixLength: 24, device: 'en0', gateway: undefined, scoped: false }]);
});

test('routing messages count unless they tell of a neighbour or a cloned route', () => {
  // Length, version, type, interface, padding and flags.
  const counts = (header: string) => isNetworkChange(Buffer.from(header.replaceAll(' ', ''), 'hex'));
  expect({
    defaultRoute: counts('8000 05 01 0b00 0000 43080100'),
    newAddress: counts('5000 05 0c b400 0000 01010000'),
    linkDown: counts('7000 05 0e 0000 0000 22880000'),
    neighbour: counts('8c00 05 01 0b00 0000 45040001'),
    clonedRoute: counts('8c00 05 02 0b00 0000 47000201'),
    failedLookUp: counts('7800 05 07 0000 0000 40000000'),
    cutShort: counts('8000 05 01'),
  }).toEqual({
    defaultRoute: true,
    newAddress: true,
    linkDown: true,
    neighbour: false,
    clonedRoute: false,
    failedLookUp: false,
    cutShort: false,
  });
});

test('damaged reports yield only valid addresses', () => {
  const text = Buffer.from(seeds[0]!).toString();
  fc.assert(
    fc.property(fc.nat(text.length), fc.nat(40), fc.string(), (at, cut, insert) => {
      expect(() => run(Buffer.from(text.slice(0, at) + insert + text.slice(at + cut)))).not.toThrow();
    }),
  );
});
