import assert from 'node:assert/strict';
import { canonicalHost } from '../../../src/socks/handshake.ts';
import { intentOf } from '../../../src/socks/http.ts';
import { HandshakeParser } from '../../../src/socks/parser.ts';
import { parseDatagram } from '../../../src/socks/socks5.ts';

const latin1 = (text: string) => Buffer.from(text, 'latin1');

export const seeds: Uint8Array[] = [
  latin1('\x05\x01\x00\x05\x01\x00\x01\xc0\x00\x02\x01\x00\x50data'),
  latin1('\x05\x02\x00\x02\x01\x01u\x01p\x05\x01\x00\x03\x0bexample.org\x01\xbb'),
  latin1(`\x05\x01\x00\x05\x03\x00\x04${'\x00'.repeat(18)}`),
  latin1('\x04\x01\x00\x50\x00\x00\x00\x01user\x00example.org\x00'),
  latin1('CONNECT [2001:db8::1]:443 HTTP/1.1\r\nProxy-Authorization: Basic dTpw\r\n\r\n'),
  latin1('GET http://example.org:8080/a?b HTTP/1.1\r\n\r\n'),
  latin1('GET /proxy.pac HTTP/1.1\r\nHost: 127.0.0.1:1080\r\n\r\n'),
  latin1('\x00\x00\x00\x03\x0bexample.org\x00\x35query'),
];

export function run(input: Uint8Array): void {
  const bytes = Buffer.from(input);
  const destinations = [parseDatagram(bytes)?.destination];
  for (const credentials of [undefined, { username: 'u', password: 'p' }]) {
    const parser = new HandshakeParser({ credentials, udp: true }, () => {});
    const cut = (bytes.at(-1) ?? 0) % (bytes.length + 1);
    const outcome = parser.push(bytes.subarray(0, cut)) ?? parser.push(bytes.subarray(cut));
    if (outcome?.kind === 'connect') destinations.push(outcome.destination);
    const [method, url, , authorization] = bytes.toString('latin1').split(/ |\r\nProxy-Authorization: /);
    const intent = intentOf({ method, url, headers: { 'proxy-authorization': authorization } }, credentials);
    if (intent.kind === 'tunnel') destinations.push(intent.destination);
    if (intent.kind === 'forward') destinations.push(intent.target.destination);
  }
  for (const destination of destinations) {
    if (!destination) continue;
    assert.equal(canonicalHost(destination.host), destination.host);
    assert.ok(destination.port >= 1 && destination.port <= 65535);
  }
}
