// Runs `plait setup` as root, behind the desktop's own password prompt.
import { execFile } from 'node:child_process';
import { cp, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import { OWN_NODE } from '../src/host/linux/package-tree.ts';

/** pkexec's exit statuses. */
const DISMISSED = 126;
const NOT_AUTHORIZED = 127;
const OLDEST_NODE = '20.19';
const VERSION_TIMEOUT_MS = 10_000;

/** `root` holds dist/ and node_modules/ as ordinary files. */
export async function setUpHelper(root: string): Promise<void> {
  if (process.platform !== 'linux') throw new Error('Only Linux has a helper. Here Plait needs no set-up.');
  if (process.env.APPIMAGE === undefined) return runSetup(await findNode(root), root);

  // Root cannot read the user's mount of an AppImage.
  const copy = await mkdtemp(join(tmpdir(), 'plait-'));
  try {
    await cp(root, copy, { recursive: true });
    await runSetup(await findNode(copy), copy);
  } finally {
    await rm(copy, { recursive: true, force: true });
  }
}

/** The package's own, the system's, or else the user's. */
function findNode(root: string): Promise<string> {
  const folders = ['/usr/bin', ...(process.env.PATH ?? '').split(delimiter).filter((folder) => folder.startsWith('/'))];
  return firstUsableNode([join(root, OWN_NODE), ...folders.map((folder) => join(folder, 'node'))]);
}

export async function firstUsableNode(candidates: readonly string[]): Promise<string> {
  for (const node of candidates) {
    const asked = promisify(execFile)(node, ['--version'], { timeout: VERSION_TIMEOUT_MS });
    const version = /^v(\d+\.\d+)/.exec((await asked.catch(() => undefined))?.stdout ?? '')?.[1];
    if (version && version.localeCompare(OLDEST_NODE, 'en', { numeric: true }) >= 0) return node;
  }
  throw new Error(
    `The helper runs on Node.js, so that Electron is never root. Install Node.js ${OLDEST_NODE} or later.`,
  );
}

function runSetup(node: string, root: string): Promise<void> {
  const command = [node, join(root, 'dist', 'cli', 'main.js'), 'setup'];
  return new Promise((resolve, reject) => {
    execFile('pkexec', ['--disable-internal-agent', ...command], (error, _output, complaint) => {
      if (!error) return resolve();
      if (error.code === DISMISSED) return reject(new Error('The helper was not installed: the prompt was dismissed.'));
      const noPrompt = error.code === 'ENOENT' || error.code === NOT_AUTHORIZED;
      const byHand = `The system gave no permission. In a terminal, run: sudo ${command.join(' ')}`;
      reject(new Error(noPrompt ? byHand : complaint.trim() || error.message));
    });
  });
}
