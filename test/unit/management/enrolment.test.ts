import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { expect, test } from 'vitest';
import { DAY_MS, issueDeviceCertificate } from '../../../src/management/certificates.ts';
import { dial } from '../../../src/management/dial.ts';
import { formatInvitation, parseInvitation } from '../../../src/management/invitation.ts';
import { generateTlsKey, publicKeyOf } from '../../../src/management/keys.ts';
import { proveKey } from '../../../src/management/tls.ts';
import { enrol, startLaptop, startNode, until, verdictOn } from './rig.ts';

const NEVER = new AbortController().signal;

test('a laptop sees whom it will trust, joins, and is served at once', async () => {
  const node = await startNode();
  await node.admin.push({ mode: 'bond' });
  const { link } = await node.admin.invite("Zoë's laptop");
  const { client, state, cookie, connected } = await startLaptop();
  expect(await client.preview(link)).toMatchObject({
    converter: 'office',
    device: "Zoë's laptop",
    fingerprint: node.admin.fingerprint(),
    managedSettings: ['mode'],
  });
  expect(node.admin.devices()).toMatchObject([{ state: 'invited' }]);

  const status = await client.join(link);
  expect(status).toMatchObject({ policy: 1, secrets: 'file', notices: [expect.stringContaining('No keychain')] });
  expect(state.policy?.settings).toEqual({ mode: 'bond' });
  expect(client.converters).toEqual(node.addresses.converters);
  expect(verdictOn(node, cookie())).toBe("Zoë's laptop");
  await connected();
  await until(() => expect(node.admin.devices()).toMatchObject([{ state: 'online', policy: 1 }]));
  await client.close();
  await until(() => expect(node.admin.devices()).toMatchObject([{ state: 'offline' }]));
});

test('every node has the exported secret of each device, and they differ', async () => {
  const node = await startNode();
  const other = await startNode(node.directory);
  const [first, second] = [await enrol(node, 'a'), await enrol(other, 'b')].map(({ client }) => client.device!);
  expect(first!.exportedSecret).toHaveLength(32);
  expect(first!.exportedSecret).not.toEqual(second!.exportedSecret);
  expect(other.server.device(first!.id)).toEqual(first);
  expect(node.server.device(second!.id)).toEqual(second);
});

test('of laptops that race for one invitation on two nodes, one wins', async () => {
  const node = await startNode();
  const other = await startNode(node.directory);
  const { link } = await node.admin.invite('laptop');
  const laptops = await Promise.all([node, other, node, other].map((to) => startLaptop({ connectSocket: to.dialIt })));
  const results = await Promise.allSettled(laptops.map(({ client }) => client.join(link)));
  const failures = results.flatMap((result) => (result.status === 'rejected' ? [String(result.reason)] : []));
  expect(failures).toEqual(Array(3).fill(expect.stringContaining('used already')));
  await expect((await startLaptop()).client.preview(link)).rejects.toThrow('used already');
});

test('an expired, withdrawn, replaced or altered invitation is refused with its reason', async () => {
  const node = await startNode();
  const { client, directory } = await startLaptop();
  const short = await node.admin.invite('a', 60_000);
  const withdrawn = await node.admin.invite('b');
  const replaced = await node.admin.invite('c');
  const good = parseInvitation((await node.admin.invite('c')).link);
  await node.admin.revoke('b');
  node.clock.ahead = 61_000;
  await expect(client.join(short.link)).rejects.toThrow('has expired');
  await expect(client.join(withdrawn.link)).rejects.toThrow('withdrawn');
  await expect(client.join(replaced.link)).rejects.toThrow('withdrawn');
  await expect(client.join(formatInvitation({ ...good, secret: Buffer.alloc(16) }))).rejects.toThrow('does not know');
  expect(client.status).toBeUndefined();
  expect(readdirSync(join(directory, 'secrets'))).toEqual([]);
});

test('a server with another key never hears the invitation', async () => {
  const [node, impostor] = [await startNode(), await startNode()];
  const { client } = await startLaptop({ connectSocket: impostor.dialIt });
  await expect(client.join((await node.admin.invite('laptop')).link)).rejects.toThrow('different key');
  expect(impostor.server.counters.refusals).toBe(0);
});

test('a certificate from another issuer, a key without proof and TLS 1.2 get nothing', async () => {
  const node = await startNode();
  const { client, link } = await enrol(node);
  const privateKey = generateTlsKey();
  const publicKey = publicKeyOf(privateKey);
  const certificate = await issueDeviceCertificate(privateKey, client.device!.id, publicKey, Date.now());
  const selfSigned = await dial({ ...parseInvitation(link), credentials: { privateKey, certificate } }, {}, NEVER);
  expect(await selfSigned.ask({ type: 'report', policy: 0 }, 'state')).toEqual({ type: 'refused', reason: 'unknown' });

  const { id, secret, ...target } = parseInvitation((await node.admin.invite('second')).link);
  const channel = await dial(target, {}, NEVER);
  const proof = proveKey(channel.socket, generateTlsKey());
  const request = { type: 'enrol', id, secret: secret.toString('base64'), publicKey, proof } as const;
  expect(await channel.ask(request, 'enrolled')).toEqual({ type: 'refused', reason: 'unknown' });

  const old = connect({ socket: node.dialIt(), maxVersion: 'TLSv1.2', rejectUnauthorized: false });
  await expect(once(old, 'secureConnect')).rejects.toThrow();
  expect(client.status?.state).toBe('connected');
});

test('revocation reaches every node and the laptop, which can then join afresh', async () => {
  const node = await startNode();
  const other = await startNode(node.directory);
  await node.admin.push({ mode: 'bond' });
  const { client, cookie, state } = await enrol(node);
  const unused = cookie();
  await expect(node.admin.invite('laptop')).rejects.toThrow('enrolled already');
  await node.admin.revoke('laptop');
  await until(() => expect([node.revoked, other.revoked]).toEqual([['laptop'], ['laptop']]));
  await until(() => expect(client.status?.state).toBe('revoked'));
  expect([verdictOn(node, unused), verdictOn(other, unused)]).toEqual(['revoked', 'revoked']);
  expect([client.converters, cookie(), state.policy]).toEqual([[], undefined, undefined]);

  await client.join((await node.admin.invite('laptop')).link);
  expect(verdictOn(node, cookie())).toBe('laptop');
});

test('a laptop that was away learns of its revocation when it returns', async () => {
  const node = await startNode();
  const { client, directory } = await enrol(node);
  await client.close();
  await node.admin.revoke('laptop');
  const back = await startLaptop({ directory });
  await until(() => expect(back.client.status?.state).toBe('revoked'));
});

test('leaving tells the converter and leaves nothing behind, and works with the converter down', async () => {
  const node = await startNode();
  await node.admin.push({ mode: 'bond' });
  const [first, second] = [await enrol(node, 'a'), await enrol(node, 'b')];
  await expect(first.client.join((await node.admin.invite('c')).link)).rejects.toThrow('plait leave');
  await first.client.leave();
  expect(node.admin.devices()[0]).toMatchObject({ name: 'a', state: 'left' });
  expect(node.revoked).toEqual(['a']);
  await node.close();
  await second.client.leave();
  for (const { directory, client, state } of [first, second]) {
    expect(readdirSync(directory, { recursive: true })).toEqual(['secrets']);
    expect([client.status, state.policy]).toEqual([undefined, undefined]);
  }
  await expect(first.client.leave()).rejects.toThrow('not enrolled');
});

test('a certificate renews itself with a new key, and one that was left to expire is refused', async () => {
  const node = await startNode();
  const [regular, absent] = [await enrol(node, 'regular'), await enrol(node, 'absent')];
  await absent.client.close();
  const secretsFile = join(regular.directory, 'secrets', `device-${regular.client.device!.id}`);
  const key = () => JSON.parse(readFileSync(secretsFile, 'utf8')).privateKey;
  const firstKey = key();
  node.clock.ahead = 300 * DAY_MS;
  regular.client.cookieRefused();
  await until(() => expect(key()).not.toBe(firstKey));
  await regular.client.close();
  expect(node.server.counters.renewals).toBe(1);

  node.clock.ahead = 400 * DAY_MS;
  const back = await startLaptop({ directory: regular.directory });
  await back.connected();
  expect(verdictOn(node, back.cookie())).toBe('regular');
  expect(node.server.device(absent.client.device!.id)).toBeUndefined();
  const late = await startLaptop({ directory: absent.directory });
  await until(() => expect(late.client.status?.state).toBe('expired'));
});

test('a laptop follows a change of addresses, and finds a restarted converter', async () => {
  let node = await startNode();
  const { client, cookie } = await enrol(node, 'laptop', { connectSocket: () => node.dialIt() });
  const converters = [{ address: 'converter.example', port: 443 }];
  await node.server.reconfigure({ addresses: { ...node.addresses, converters } });
  await until(() => expect(client.converters).toEqual(converters));
  await node.close();
  node = await startNode(node.directory);
  expect(verdictOn(node, cookie())).toBe('laptop');
  await until(() => expect(node.server.usage().connected).toBe(1));
});

test('only their owner can read the files, and no invitation can be had from them', async () => {
  const node = await startNode();
  const { directory, client } = await enrol(node);
  const { secret } = parseInvitation((await node.admin.invite('other')).link);
  await client.close();
  await node.close();
  for (const root of [node.directory, directory]) {
    for (const name of readdirSync(root, { recursive: true, encoding: 'utf8' })) {
      const stats = statSync(join(root, name));
      if (process.platform !== 'win32') expect(stats.mode & 0o077, name).toBe(0);
      if (stats.isFile()) expect(readFileSync(join(root, name), 'utf8')).not.toContain(secret.toString('base64'));
    }
  }
});

test('a damaged record costs only its own device', async () => {
  const node = await startNode();
  const [good, bad] = [await enrol(node, 'good'), await enrol(node, 'bad')];
  writeFileSync(join(node.directory, 'devices', `${bad.client.device!.id}.json`), '{"version":1,"da');
  const restarted = await startNode(node.directory);
  expect([verdictOn(restarted, good.cookie()), verdictOn(restarted, bad.cookie())]).toEqual(['good', 'revoked']);
  await node.admin.revoke('good');
  expect(node.admin.devices().map(({ state }) => state)).toEqual(expect.arrayContaining(['damaged', 'revoked']));
});
