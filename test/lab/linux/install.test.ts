// Installing and removing. Everything lands in a private root or on mounts that only a lab machine sees.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { copyParts, nodeParts, packageParts } from '../../../src/host/linux/package-tree.ts';
import { needs } from '../../support/needs.ts';
import { NOBODY, waitFor, withLab } from '../harness/index.ts';
import { Probe } from './probe.ts';

needs('lab', 'dpkg', 'systemd-analyze');
// Each test copies thousands of files.
vi.setConfig({ testTimeout: 300_000 });

test("plait setup turns a user's files into a helper that only root can change, and --remove leaves nothing", () =>
  withLab({}, async (lab) => {
    // A machine with empty system folders, and a systemctl that only takes notes.
    await lab.laptop
      .run(`mount -t tmpfs -o mode=755 tmpfs /usr/local/lib; mkdir -p /run/systemd/system /run/bin /run/etc /run/work
      mount -t overlay -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/work overlay /etc
      printf '#!/bin/sh\\necho "$*" >> /run/systemctl.log\\n' > /run/bin/systemctl; chmod +x /run/bin/systemctl`);
    const env = { PATH: `/run/bin:${process.env.PATH}:/usr/sbin`, SUDO_UID: `${NOBODY}` };
    await expect(lab.cli(['setup'], { uid: NOBODY, instance: 'user' })).rejects.toThrow('Run: sudo plait setup');
    await expect(lab.cli(['setup', '--user', 'no such user'], { env })).rejects.toThrow('no user named');

    // As a checkout and a Node.js from nvm are.
    const users = join(lab.directory, 'users');
    copyParts([...packageParts(), ...nodeParts()], users);
    await lab.laptop.run(`chown -R ${NOBODY}:${NOBODY} ${users}; chmod -R g+w ${users}`);
    lab.plaitCommand = [`${users}/bin/node`, `${users}/dist/cli/main.js`];
    await expect(lab.cli(['helper'])).rejects.toThrow(/users belongs to user 65534.*\n.*sudo plait setup/);

    const setup = lab.plait(['setup'], { env });
    await waitFor('the unit to be started', () => lab.laptop.run('grep restart /run/systemctl.log'), 180_000);
    const unit = '/etc/systemd/system/plait-helper.service';
    const command = await lab.laptop.run(`sed -n 's/^ExecStart=//p' ${unit}`);
    expect(command).toBe('/usr/local/lib/plait/bin/node /usr/local/lib/plait/dist/cli/main.js helper\n');
    const helper = lab.laptop.spawn(['setpriv', '--bounding-set=-all,+net_admin', ...command.trim().split(' ')]);
    expect(await setup.result()).toContain('The helper is running');
    expect(await lab.laptop.run('find /usr/local/lib/plait ! -user root -o -perm /022 -o -type l')).toBe('');
    expect(await lab.laptop.run(`systemd-analyze verify ${unit} 2>&1 | grep plait || true`)).toBe('');
    const probe = await Probe.start(lab, { uid: NOBODY });
    expect(await probe.call('use', 'wifi0')).toEqual(['wifi0']);
    await probe.call('capture', { rejectQuic: true });

    expect(await helper.stop()).toBe(0);
    const dependency = '/usr/local/lib/plait/node_modules/zod/index.js';
    await lab.laptop.run(`chmod o+w ${dependency}`);
    await expect(lab.laptop.run(command)).rejects.toThrow(`others can write to ${dependency}`);

    // No copy is safe in a folder that others can write to, so none is enabled.
    await lab.laptop.run('chmod g+w /usr/local/lib; rm /run/systemctl.log');
    await expect(lab.cli(['setup'], { env })).rejects.toThrow('chmod go-w /usr/local/lib');
    expect(await lab.laptop.run('ls /usr/local/lib; cat /run/systemctl.log 2>/dev/null || true')).toBe('plait\n');

    await lab.cli(['setup', '--remove'], { env });
    expect(await lab.laptop.run('cat /run/systemctl.log')).toContain('disable --now plait-helper.service');
    expect(await lab.laptop.run('find /run/etc /usr/local/lib -iname "*plait*"')).toBe('');
  }));

test('the Debian package installs, runs on its own Node.js, and is purged without a trace', () =>
  withLab({}, async (lab) => {
    const root = join(lab.directory, 'root');
    const files = () => readdirSync(root, { recursive: true, encoding: 'utf8' }).filter((file) => /plait/i.test(file));
    const dpkg = (...args: string[]) =>
      lab.laptop
        .spawn(['dpkg', `--root=${root}`, '--log=/dev/null', '--force-script-chrootless,depends,unsafe-io', ...args])
        .result();
    for (const directory of ['var/lib/dpkg', 'etc/plait', 'var/lib/plait'])
      mkdirSync(join(root, directory), { recursive: true });

    const archive = execFileSync(process.execPath, ['scripts/build-deb.mjs', lab.directory], {
      encoding: 'utf8',
      stdio: 'pipe',
      env: { ...process.env, DPKG_DEB_COMPRESSOR_LEVEL: '1' },
    });
    expect(await lab.laptop.run(`dpkg-deb --field ${archive.trim()} Depends`)).not.toContain('nodejs');
    await dpkg('--install', archive.trim());
    for (const unit of ['helper', 'converter']) expect(files()).toContain(`lib/systemd/system/plait-${unit}.service`);
    expect(files()).toContain('usr/lib/systemd/user/plait-agent.service');

    // The lab's own link to node_modules must not make up for a package that the archive lacks.
    await lab.laptop.run(`mkdir /run/root; mount --bind ${root} /run/root`);
    await lab.converter.run(`mkdir /run/root; mount --bind ${root} /run/root`);
    // Nor may the machine's Node.js.
    const hideNode = 'for node in $(which -a node); do mount --bind /bin/false $node; done';
    await Promise.all([lab.laptop.run(hideNode), lab.converter.run(hideNode)]);
    lab.plaitCommand = ['/run/root/usr/bin/plait'];
    const [helper, converter] = await Promise.all([
      lab.startHelper(),
      lab.startConverter({ management: { port: 5125 } }),
      lab.startOrigin(),
    ]);
    const agent = await lab.startAgent({ transport: 'tun' }, { uid: NOBODY });
    expect((await lab.download(100_000)).peer).toBe('198.51.100.2');
    await Promise.all([agent, helper, converter].map((program) => program.stop()));

    writeFileSync(join(root, 'etc/plait/helper.json'), '{}');
    await dpkg('--purge', 'plait');
    expect(files()).toEqual([]);
  }));
