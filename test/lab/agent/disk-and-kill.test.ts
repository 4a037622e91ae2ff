// What is left to the user when the disk takes no more, and to applications and servers when Plait is killed.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { expect, test } from 'vitest';
import { endedByReset } from '../../../src/streams/socket-end.ts';
import { needs } from '../../support/needs.ts';
import { CONVERTER, NOBODY, ORIGIN6, PORTS, readBytes, waitFor, withLab } from '../harness/index.ts';
import { ROOT } from '../harness/network.ts';

needs('lab', 'ss');

const DISKS = {
  full: ['mount -t tmpfs -o size=64k none $HOME; head -c 64k /dev/zero > $HOME/filler', 'rm $HOME/filler'],
  'read-only': ['mount -t tmpfs -o ro none $HOME', 'mount -o remount,rw $HOME'],
} as const;

test.each(['full', 'read-only'] as const)(
  'on a %s disk both ends serve, and a choice holds and is saved later',
  (disk) =>
    withLab({}, async (lab) => {
      const [spoil, mend] = DISKS[disk];
      const env = { HOME: lab.home() };
      for (const machine of [lab.laptop, lab.converter]) {
        await machine.run(`mount -t tmpfs none /dev/shm; ${spoil}`, { env: { HOME: lab.home(machine.name) } });
      }
      const { agent } = await lab.startAll();
      await lab.cli(['link', 'wifi0', 'off']);
      const { links, notices } = await lab.status();
      expect(links.find(({ name }) => name === 'wifi0')!.state).toBe('off');
      expect(notices.map(({ id }) => id)).toContain('unsaved');
      expect((await lab.download(1000)).peer).toBe(CONVERTER);
      await expect(lab.cli(['agent'])).rejects.toThrow('already running');

      await lab.laptop.run(mend, { env });
      expect(await agent.stop()).toBe(0);
      expect(readFileSync(`/proc/${lab.laptop.pid}/root${lab.home()}/choices.json`, 'utf8')).toContain('wifi0');
    }),
);

test('an enrolled laptop and its converter start again on disks that have turned read-only', () =>
  withLab({}, async (lab) => {
    const managed = { clients: undefined, management: {} };
    const [converter] = await Promise.all([lab.startConverter(managed), lab.startOrigin()]);
    const printed = await lab.cli(['admin', 'invite', 'laptop'], { machine: lab.converter });
    await lab.cli(['join', '--yes', printed.trim().split(/\s/).at(-1)!]);
    await converter.stop('SIGKILL');
    for (const machine of [lab.laptop, lab.converter]) {
      const env = { HOME: lab.home(machine.name) };
      await machine.run('mount -t tmpfs none /dev/shm; mount --bind -o ro $HOME $HOME', { env });
    }
    await lab.startConverter(managed);
    await lab.startAgent({ converters: undefined, withoutConverter: 'block' });
    expect((await waitFor('a download', () => lab.download(1000))).peer).toBe(CONVERTER);
  }));

test('a disk with room for only a part of a file keeps the old one', () =>
  withLab({}, async (lab) => {
    await lab.laptop.run('mkdir /run/small; mount -t tmpfs -o size=8k none /run/small');
    const script = `import { replaceFile, replaceFileSync } from '${ROOT}dist/host/replace-file.js';
      const [file, long] = ['/run/small/file', 'new'.repeat(3000)];
      replaceFileSync(file, 'old');
      for (const replace of [replaceFile, async (...args) => replaceFileSync(...args)]) {
        await replace(file, long).catch(({ code }) => console.log(code));
      }`;
    const node = lab.laptop.spawn([process.execPath, '--input-type=module', '--eval', script]);
    expect(await node.result()).toBe('ENOSPC\nENOSPC\n');
    expect(await lab.laptop.run('cat /run/small/*')).toBe('old');
  }));

async function ending(socket: Socket) {
  const ended = new Promise<string>((resolve) =>
    socket.once('end', () => resolve(endedByReset(socket) ? 'cut' : 'whole')),
  );
  return Promise.race([ended, once(socket.resume(), 'error').then(([error]) => ('code' in error ? 'cut' : 'silent'))]);
}

test.each([
  ['as root', undefined],
  ['with the helper', NOBODY],
])('an agent that is killed %s leaves no application or server a clean end, or waiting', (_, uid) =>
  withLab({}, async (lab) => {
    const servers: Promise<string>[] = [];
    lab.origin.listen(PORTS.greeting, (socket) => {
      socket.write('hi');
      servers.push(ending(socket));
    });
    if (uid) await lab.startHelper();
    const agent = await lab.startAgent({ capture: true, converters: [], bypass: false }, { uid });
    const targets = [{}, { socks: false }, { socks: false, address: ORIGIN6 }];
    const sockets = await Promise.all(targets.map((target) => lab.dial({ ...target, port: PORTS.greeting })));
    await Promise.all(sockets.map((socket) => readBytes(socket, 2)));
    const applications = sockets.map(ending);
    await agent.stop('SIGKILL');
    expect(await Promise.all([...applications, ...servers])).toEqual(Array(6).fill('cut'));
  }),
);

test('a converter on ordinary sockets that is killed gives its servers a reset', () =>
  withLab({}, async (lab) => {
    const converter = await lab.startConverter({ transports: { tun: false } });
    const server = new Promise<Socket>((resolve) => lab.origin.listen(PORTS.digest, resolve));
    await lab.startAgent({ withoutConverter: 'block' });
    (await lab.dial({ port: PORTS.digest })).write('half');
    await readBytes(await server, 4);
    const end = ending(await server);
    await converter.stop('SIGKILL');
    expect(await end).toBe('cut');
  }));

test.each(['agent', 'converter'] as const)('a killed %s is a reset for the far end of a bonded stream', (role) =>
  withLab({}, async (lab) => {
    const accepted = new Promise<Socket>((resolve) => lab.origin.listen(PORTS.digest, resolve));
    const converter = await lab.startConverter();
    const agent = await lab.startAgent({ withoutConverter: 'block' });
    const [application, server] = await Promise.all([lab.dial({ port: PORTS.digest }), accepted]);
    const [sender, receiver] = role === 'agent' ? [application, server] : [server, application];
    const sending = setInterval(() => sender.write('more'), 10);
    await readBytes(receiver, 100);
    const end = ending(receiver);
    await { agent, converter }[role].stop('SIGKILL').finally(() => clearInterval(sending));
    expect(await end).toBe('cut');
  }),
);
