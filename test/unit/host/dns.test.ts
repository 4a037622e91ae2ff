import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { makeFailure, makeQuery, readQuery, readReply } from '../../../src/host/dns/message.ts';
import { otherSourcesOf, parseHosts, parseResolvConf } from '../../../src/host/dns/resolver-files.ts';
import { run, seeds } from '../../fuzz/targets/dns.ts';

describe('a DNS message', () => {
  it('is read back as it was asked', () => {
    const fraction = fc.double({ min: 0, max: 1, maxExcluded: true, noNaN: true });
    fc.assert(
      fc.property(fc.domain(), fc.constantFrom('A', 'AAAA', 'SRV'), fraction, (name, type, random) => {
        const query = makeQuery(name, type, random);
        expect(readQuery(query.bytes)).toEqual(query);
        expect(readReply(query.bytes)).toBeUndefined();
      }),
    );
  });

  it("gives the addresses behind an alias, for the shorter of the two records' lives", () => {
    expect(readReply(Buffer.from(seeds[1]!))).toMatchObject({ addresses: ['192.0.2.1'], ttlMs: 5000, exists: true });
  });

  it('that reports a failure repeats the question byte for byte', () => {
    const { bytes } = makeQuery('wWw.eXample.org', 'A', 0.5);
    bytes[13] = 0xff;
    const failure = makeFailure(readQuery(bytes)!);
    expect(failure.subarray(12)).toEqual(bytes.subarray(12));
    expect(readReply(failure)).toMatchObject({ id: 0x8000, failed: true });
  });

  it('may have any bytes changed or cut off', () => {
    const changes = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 4 });
    fc.assert(
      fc.property(fc.constantFrom(...seeds), changes, fc.nat(150), (seed, edits, length) => {
        const bytes = Buffer.from(seed);
        for (const [at, value] of edits) bytes[at % bytes.length] = value;
        expect(() => run(bytes.subarray(0, length))).not.toThrow();
      }),
      { numRuns: 3000 },
    );
  });
});

describe("the resolver's files", () => {
  it('hosts takes tabs, comments, CRLF, a byte-order mark and capitals', () => {
    const hosts = parseHosts(
      '\ufeff10.0.0.5\tNAS nas.lan. # old\r\n#10.0.0.6 nas\r\nfd00:0::5 nas\r\nnonsense here\r\n',
    );
    expect(hosts.addressesOf('nas')).toEqual(['10.0.0.5', 'fd00::5']);
    expect([hosts.nameOf('10.0.0.5'), hosts.addressesOf('old'), hosts.addressesOf('here')]).toEqual([
      'nas',
      undefined,
      undefined,
    ]);
  });

  it('resolv.conf keeps three servers, the last search line and the last of each option', () => {
    const servers = ['bad', '10.0.0.1', 'fe80::1%wlan0', '10.0.0.3', '10.0.0.4'].map((one) => `nameserver ${one}\n`);
    const text = `${servers.join('')}domain a.example\nsearch B.example. .\noptions ndots:3 use-vc\noptions ndots:2`;
    expect(parseResolvConf(text)).toEqual({
      servers: [{ address: '10.0.0.1' }, { address: 'fe80::1', interfaceName: 'wlan0' }, { address: '10.0.0.3' }],
      search: ['b.example'],
      ndots: 2,
      timeoutMs: 5000,
      overTcp: true,
    });
  });

  it.each([
    ['', 'none'],
    ['hosts: files dns', 'none'],
    ['hosts: files mdns4_minimal [NOTFOUND=return] dns myhostname', 'nearby'],
    ['hosts: mymachines resolve [!UNAVAIL=return] files myhostname dns', 'nearby'],
    ['hosts: files ldap dns', 'any'],
    ['hosts: dns files', 'any'],
  ])('nsswitch.conf with "%s" has other sources: %s', (line, expected) => {
    expect(otherSourcesOf(line, [{ address: '127.0.0.53' }])).toBe(expected);
  });
});
