import assert from 'node:assert/strict';
import dnsPacket from 'dns-packet';
import { answers, makeFailure, makeQuery, readQuery, readReply } from '../../../src/host/dns/message.ts';
import { otherSourcesOf, parseHosts, parseResolvConf } from '../../../src/host/dns/resolver-files.ts';
import { canonicalAddress } from '../../../src/packet/address.ts';

const name = 'www.example.org';
const reply = (type: string, data: unknown) =>
  dnsPacket.encode({
    type: 'response',
    id: 7,
    questions: [{ name, type }],
    answers: [
      { name, type: 'CNAME', ttl: 5, data: 'cdn.example.net' },
      { name: 'cdn.example.net', type, ttl: 60, data },
    ],
  } as never);

export const seeds: Uint8Array[] = [
  makeQuery(name, 'A', 0.5).bytes,
  reply('A', '192.0.2.1'),
  reply('AAAA', '2001:db8::1'),
  reply('SRV', { target: 'a.example.org', port: 5124 }),
  Buffer.from('nameserver fe80::1%wlan0\nsearch corp.example\noptions ndots:2 timeout:1 use-vc\n'),
  Buffer.from('127.0.0.1 localhost # here\n::1 localhost ip6-localhost\n'),
  Buffer.from('hosts: files mdns4_minimal [NOTFOUND=return] dns\n'),
];

export function run(input: Uint8Array): void {
  const bytes = Buffer.from(input);
  const query = readQuery(bytes);
  // An application must be able to match the failure to whatever it asked.
  if (query) assert.ok(answers(readReply(makeFailure(query))!, query));
  for (const address of readReply(bytes)?.addresses ?? []) assert.equal(canonicalAddress(address), address);

  const text = bytes.toString();
  const { servers, ndots, timeoutMs } = parseResolvConf(text);
  assert.ok(servers.length >= 1 && servers.length <= 3 && ndots >= 0 && timeoutMs >= 1000);
  otherSourcesOf(text, servers);
  parseHosts(text);
}
