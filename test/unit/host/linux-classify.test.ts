import { describe, expect, test } from 'vitest';
import { describeInterfaces, type Hardware, type Managed } from '../../../src/host/linux/classify.ts';
import { type Address, type Device, MAIN_TABLE, type Route } from '../../../src/host/linux/kernel-records.ts';
import { findFullTunnel } from '../../../src/host/linux/vpn.ts';
import { familyOf } from '../../../src/packet/address.ts';

const DEVICE: Device = {
  index: 2,
  name: 'enp0s1',
  driver: '',
  ethernet: true,
  loopback: false,
  carrier: true,
  enslaved: false,
  mtu: 1500,
};
const DEFAULT: Route = {
  family: 4,
  table: MAIN_TABLE,
  type: 'unicast',
  network: '0.0.0.0',
  prefixLength: 0,
  metric: 100,
  device: 2,
};

function address(text: string, rest: Partial<Address> = {}): Address {
  return {
    device: 2,
    family: familyOf(text),
    address: text,
    prefixLength: 24,
    usable: true,
    deprecated: false,
    temporary: false,
    ...rest,
  };
}

interface Case {
  device?: Partial<Device>;
  hardware?: Hardware;
  managed?: Partial<Managed>;
  addresses?: Address[];
  routes?: Route[];
}

function classify({ device, hardware = {}, managed, addresses = [], routes = [DEFAULT] }: Case) {
  const whole = { ...DEVICE, ...device };
  return describeInterfaces({
    network: { devices: [whole], addresses, routes },
    hardware: () => hardware,
    managed: new Map(managed ? [[whole.name, { dnsServers: [], ...managed }]] : []),
    systemDnsServers: [],
  })[0];
}

describe('kinds', () => {
  test.each<[string, Case, object]>([
    ['a wire', {}, { kind: 'ethernet', metered: false, virtual: false }],
    ['WiFi by its device type', { hardware: { type: 'wlan' } }, { kind: 'wifi', metered: false }],
    ["a phone's hotspot", { managed: { type: 'wifi', metered: true } }, { kind: 'wifi', metered: true }],
    ['a modem', { hardware: { type: 'wwan' } }, { kind: 'cellular', metered: true }],
    ['a modem on a flat rate', { managed: { type: 'gsm', metered: false } }, { kind: 'cellular', metered: false }],
    ['an iPhone', { hardware: { driver: 'ipheth' } }, { kind: 'tethering', metered: true }],
    ['an Android phone', { hardware: { driver: 'cdc_ncm', localMac: true } }, { kind: 'tethering' }],
    ['a dock with the same driver', { hardware: { driver: 'cdc_ncm', localMac: false } }, { kind: 'ethernet' }],
    ['a container bridge', { device: { driver: 'bridge' }, routes: [] }, { virtual: true, vpn: false }],
    ['a bridge that is the way out', { device: { driver: 'bridge' } }, { virtual: false }],
    ["a bridge's port", { device: { enslaved: true } }, { virtual: true }],
    ['WireGuard', { device: { driver: 'wireguard', ethernet: false } }, { virtual: true, vpn: true }],
    ['464XLAT', { device: { driver: 'tun', name: 'clat', ethernet: false } }, { kind: 'cellular', vpn: false }],
  ])('%s', (_, facts, expected) => {
    expect(classify(facts)).toMatchObject(expected);
  });

  test("Plait's own devices are not listed", () => {
    expect(classify({ device: { driver: 'tun', name: 'plait0' } })).toBeUndefined();
  });
});

describe('a TUN or TAP device is judged by its routes', () => {
  const route = (network: string, rest: Partial<Route> = {}): Route => {
    const [start, length] = network.split('/');
    return { ...DEFAULT, family: familyOf(start!), network: start!, prefixLength: Number(length), ...rest };
  };
  const wifi = { device: 3, metric: 600, gateway: '192.168.1.1' };
  const byWifi = route('0.0.0.0/0', wifi);
  const byWifi6 = route('::/0', { ...wifi, gateway: 'fe80::1' });
  const toServer = route('203.0.113.1/32', wifi);
  const second = { ...DEFAULT, metric: 800 };
  const prefix = address('2001:db8:1::2', { device: 3, prefixLength: 64 });

  test.each<[string, string, Route[], Address[], boolean]>([
    ['clatd', 'tun0', [DEFAULT, byWifi6], [address('192.0.0.1', { prefixLength: 32 })], false],
    ['tayga on a private address', 'x', [DEFAULT, byWifi6, route('2001:db8:1::464/128')], [prefix], false],
    ['a modem behind WiFi', 'tun0', [byWifi, second, route('10.64.0.0/24')], [address('10.64.0.2')], false],
    ['a modem on its own', 'vpn0', [DEFAULT], [], false],
    ['a modem that is preferred', 'wwan0', [DEFAULT, byWifi], [], false],
    ["an emulator's link", 'tap0', [byWifi, second], [], false],
    ['two halves', 'clat', [byWifi, route('0.0.0.0/1'), route('128.0.0.0/1')], [], true],
    ['a table of its own', 'wwan0', [byWifi, { ...DEFAULT, table: 51820 }], [], true],
    ['a split tunnel', 'rmnet0', [byWifi, route('203.0.113.0/24')], [], true],
    ['a split tunnel with a spare default', 'x', [byWifi, second, route('10.0.0.0/8')], [], true],
    ['a replaced default', 'wwan0', [DEFAULT, toServer], [], true],
    ['a better default', 'office', [DEFAULT, byWifi], [], true],
    ['IPv4 through a VPN on an IPv6 network', 'office', [DEFAULT, byWifi6], [prefix], true],
    ['two halves on a TAP device', 'eth7', [byWifi, route('0.0.0.0/1'), route('128.0.0.0/1')], [], true],
    ['a split tunnel on a TAP device', 'eth7', [byWifi, route('10.0.0.0/8')], [], true],
    ['a better default on a TAP device', 'tap0', [DEFAULT, byWifi], [], true],
  ])('%s, named %s', (_, name, routes, addresses, vpn) => {
    const device = { driver: 'tun', name, ethernet: /^(tap|eth)/.test(name) };
    expect(classify({ device, routes, addresses })).toMatchObject({ vpn });
  });
});

test('the best address of each family comes first', () => {
  const addresses = [
    address('2001:db8::1', { deprecated: true }),
    address('fd00::1'),
    address('2001:db8::2'),
    address('2001:db8::3', { temporary: true }),
    address('2001:db8::4', { usable: false }),
    address('192.0.2.1'),
  ];
  const order = classify({ addresses })!.addresses.map((each) => each.address);
  expect(order).toEqual(['192.0.2.1', '2001:db8::3', '2001:db8::2', 'fd00::1', '2001:db8::1']);
});

test('a network is known by its connection and subnet, not by the lease or a late IPv6 address', () => {
  const id = (connection: string, ...texts: string[]) =>
    classify({ managed: { connection }, addresses: texts.map((text) => address(text)) })!.networkId;
  expect(id('Home', '192.0.2.9', '2001:db8::1')).toBe(id('Home', '192.0.2.8'));
  expect(id('Cafe', '192.0.2.8')).not.toBe(id('Home', '192.0.2.8'));
});

test('an IPsec tunnel with no device is a full tunnel too', () => {
  const network = { devices: [DEVICE], addresses: [], routes: [] };
  expect(findFullTunnel(network, () => DEFAULT)).toBeUndefined();
  expect(findFullTunnel(network, () => ({ ...DEFAULT, table: 220 }))).toBe('IPsec');
});
