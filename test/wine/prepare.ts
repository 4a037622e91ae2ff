// Gathers what a Windows computer would have: Node.js, the built package with its Windows modules, and a system.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import type { TestProject } from 'vitest/node';
import { findProgram, missing } from '../support/needs.ts';

declare module 'vitest' {
  interface ProvidedContext {
    windows: { directory: string; node: string; dist: string };
  }
}

const run = (program: string, args: string[], cwd?: string) => execFileSync(program, args, { cwd, stdio: 'pipe' });

function fetchNode(prefix: string): string {
  if (!findProgram('micromamba')) throw new Error('Install micromamba, or name a node.exe in PLAIT_WINDOWS_NODE.');
  run('micromamba', ['create', '-qy', '--prefix', prefix, '--platform=win-64', '--channel=conda-forge', 'nodejs=20']);
  const node = join(prefix, 'node.exe');
  // A quiet micromamba does not always fail when it installs nothing.
  if (!existsSync(node)) throw new Error('conda-forge gave no Node.js 20 for Windows.');
  return node;
}

export function setup(project: TestProject) {
  const lacking = missing('lab', 'wine');
  if (lacking.length > 0) throw new Error(`The Wine test needs ${lacking.join(', ')}.`);
  const directory = mkdtempSync(join(tmpdir(), 'plait-wine-'));
  const remove = () => rmSync(directory, { recursive: true, force: true });
  try {
    const given = process.env.PLAIT_WINDOWS_NODE;
    const node = given ? resolve(given) : fetchNode(join(directory, 'node'));
    const copy = join(directory, 'plait');
    for (const part of ['package.json', 'package-lock.json', 'dist', 'schemas']) {
      cpSync(part, join(copy, part), { recursive: true });
    }
    run('npm', ['ci', '--omit=dev', '--os=win32', '--cpu=x64', '--ignore-scripts', '--no-audit'], copy);
    project.provide('windows', { directory, node, dist: join(copy, 'dist') });
    return remove;
  } catch (error) {
    remove();
    throw error;
  }
}
