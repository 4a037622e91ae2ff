// Names on a real kernel, with glibc as the captured application's resolver.
import dnsPacket from 'dns-packet';
import { expect, test } from 'vitest';
import { needs } from '../../support/needs.ts';
import { CONVERTER, LINKS, ORIGIN, ORIGIN6, withLab } from '../harness/index.ts';
import { serveNames } from './name-server.ts';

needs('lab');

test.each([
  [ORIGIN, LINKS.cell0.nat],
  [ORIGIN6, `${LINKS.cell0.net6}2`],
])('captured look-ups at %s feed domain rules, and outlive a silent link', (server, cellAddress) =>
  withLab({}, async (lab) => {
    const askers = serveNames(lab.origin, { 'ads.example.org': ORIGIN, 'www.example.org': ORIGIN }, server);
    await lab.laptop.overlayFile('/etc/resolv.conf', `nameserver ${server}\noptions timeout:20 attempts:1\n`);
    await lab.startAll({ capture: true, rules: [{ domain: 'ads.example.org', route: 'block' }] });
    const lookUp = (name: string) => lab.laptop.run(`getent ahostsv4 ${name}`);

    await lookUp('ads.example.org');
    await expect(lab.dial({ socks: false })).rejects.toMatchObject({ code: 'ECONNREFUSED' });
    await lab.cut('wifi0');
    expect(await lookUp('www.example.org')).toContain(ORIGIN);
    expect(askers.at(-1)).toBe(cellAddress);
    expect((await lab.download(1000, { socks: false })).peer).toBe(CONVERTER);
  }),
);

test('a truncated reply is asked for again over TCP', () =>
  withLab({}, async (lab) => {
    const udp = lab.origin.udp({ address: ORIGIN, port: 53 });
    udp.on('message', (query, from) => {
      const flags = dnsPacket.TRUNCATED_RESPONSE;
      udp.send(dnsPacket.encode({ ...dnsPacket.decode(query), type: 'response', flags }), from.port, from.address);
    });
    lab.origin.listen(53, (socket) =>
      socket.once('data', (bytes: Buffer) => {
        const query = dnsPacket.streamDecode(bytes);
        const { name, type } = query.questions![0]!;
        const answers = type === 'A' ? [{ name, type, data: ORIGIN }] : [];
        socket.end(dnsPacket.streamEncode({ ...query, type: 'response', answers }));
      }),
    );
    await lab.laptop.overlayFile('/etc/resolv.conf', `nameserver ${ORIGIN}\n`);
    await lab.startAll();
    expect((await lab.download(1000, { address: 'large.example.org' })).peer).toBe(CONVERTER);
  }));
