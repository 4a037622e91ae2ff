// Builds the Debian package of the headless agent, the helper and the converter, for this machine's architecture.
// It brings the Node.js that runs this script.
//
//   npm run build && node scripts/build-deb.mjs [DIRECTORY]
import { execFileSync } from 'node:child_process';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';

if (!existsSync(new URL('../dist/cli/main.js', import.meta.url))) {
  console.error('Plait is not built. Run: npm run build');
  process.exit(1);
}
const { copyParts, copyTree, makeDirectory, PACKAGE_ROOT, packageParts } =
  await import('../dist/host/linux/package-tree.js');
const { bundleNode } = await import('./bundle-node.mjs');

const FILES = {
  'packaging/plait-helper.service': 'lib/systemd/system/plait-helper.service',
  'packaging/plait-converter.service': 'lib/systemd/system/plait-converter.service',
  'packaging/plait-agent.service': 'usr/lib/systemd/user/plait-agent.service',
  'packaging/plait.sh': 'usr/lib/plait/bin/plait',
  'packaging/debian': 'DEBIAN',
  'dist/plait.1': 'usr/share/man/man1/plait.1',
  LICENSE: 'usr/share/doc/plait/copyright',
  'README.md': 'usr/share/doc/plait/README.md',
  docs: 'usr/share/doc/plait/docs',
};

const run = (program, ...args) => execFileSync(program, args, { encoding: 'utf8' }).trim();
const { version, description } = JSON.parse(readFileSync(join(PACKAGE_ROOT, 'package.json'), 'utf8'));
const architecture = run('dpkg', '--print-architecture');
const output = resolve(process.argv[2] ?? 'release', `plait_${version}_${architecture}.deb`);
const root = mkdtempSync(join(tmpdir(), 'plait-deb-'));

try {
  chmodSync(root, 0o755);
  console.error('Gathering the files.');
  copyParts(packageParts(), join(root, 'usr/lib/plait'));
  bundleNode(join(root, 'usr/lib/plait'));
  for (const [from, to] of Object.entries(FILES)) copyTree(join(PACKAGE_ROOT, from), join(root, to));
  makeDirectory(join(root, 'usr/bin'));
  symlinkSync('../lib/plait/bin/plait', join(root, 'usr/bin/plait'));
  const control = [
    'Package: plait',
    `Version: ${version}`,
    `Architecture: ${architecture}`,
    `Maintainer: ${process.env.DEBFULLNAME ?? 'The Plait project'} <${process.env.DEBEMAIL ?? 'root@localhost'}>`,
    `Installed-Size: ${parseInt(run('du', '-sk', root), 10)}`,
    'Depends: libnftables1 (>= 1.0), libc6 (>= 2.28), libstdc++6, libatomic1, iproute2',
    'Section: net',
    'Priority: optional',
    `Description: ${description}`,
    ' The headless agent with its dashboard, the privileged helper, and the',
    ' Transport Converter (RFC 8803).',
  ];
  writeFileSync(join(root, 'DEBIAN/control'), `${control.join('\n')}\n`);
  mkdirSync(dirname(output), { recursive: true });
  console.error('Packing them.');
  run('dpkg-deb', '--root-owner-group', '-Zgzip', '--build', root, output);
  console.log(output);
} finally {
  rmSync(root, { recursive: true, force: true });
}
