// The Debian packages that the test installs.
import { execFileSync } from 'node:child_process';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { cached } from './cache.ts';

const RELEASE = 'df88fa2d6fcc4da547d006e22e5b1ea57df91e1f';

function shell(script: string, env: Record<string, string>): void {
  execFileSync('sh', ['-ec', script], { env: { ...process.env, ...env }, stdio: ['ignore', 'ignore', 'inherit'] });
}

/** The release needs a newer `nodejs` than Debian's, which its users took from elsewhere. This Node.js stands for that. */
function buildRelease(directory: string): void {
  const script = `mkdir "$OUT/tree"; git archive ${RELEASE} | tar -xC "$OUT/tree"; cd "$OUT/tree"
    npm ci --ignore-scripts --no-audit; npm run build; mv "$(node scripts/build-deb.mjs)" ../released.deb
    install -D "$NODE" nodejs/usr/bin/node; install -d nodejs/DEBIAN
    printf '%s\\n' 'Package: nodejs' 'Version: ${process.versions.node}' 'Architecture: amd64' \\
      'Maintainer: root <root@localhost>' 'Description: Node.js' > nodejs/DEBIAN/control
    dpkg-deb --root-owner-group -Znone --build nodejs ../nodejs.deb; cd ..; rm -r tree`;
  shell(script, { OUT: directory, NODE: process.execPath });
}

/** Puts `plait.deb`, `released.deb` and `nodejs.deb` into the directory. */
export function gatherPackages(directory: string): void {
  const release = cached(`release-${RELEASE.slice(0, 7)}`, buildRelease);
  for (const name of ['released.deb', 'nodejs.deb']) copyFileSync(join(release, name), join(directory, name));
  const given = process.env.PLAIT_SYSTEM_PACKAGE;
  if (given) copyFileSync(given, join(directory, 'plait.deb'));
  else shell('npm run build; mv "$(node scripts/build-deb.mjs "$OUT")" "$OUT/plait.deb"', { OUT: directory });
}
