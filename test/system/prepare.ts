// Gathers the image, and the directory that the guests copy to /srv/test.
import { chmodSync, cpSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { TestProject } from 'vitest/node';
import { missing } from '../support/needs.ts';
import { debianImage, type Image } from './image.ts';
import { gatherPackages } from './packages.ts';

declare module 'vitest' {
  interface ProvidedContext {
    system: { image: Image; share: string };
  }
}

export function setup(project: TestProject) {
  const lacking = missing('lab', 'qemu-system-x86_64', 'qemu-img', 'mmdebstrap', 'dnsmasq');
  if (process.arch !== 'x64') lacking.push('an x86-64 machine');
  if (lacking.length > 0) throw new Error(`The system test needs ${lacking.join(', ')}.`);
  const share = mkdtempSync(join(tmpdir(), 'plait-system-'));
  const remove = () => rmSync(share, { recursive: true, force: true });
  try {
    chmodSync(share, 0o755);
    cpSync(new URL('guest', import.meta.url), share, { recursive: true });
    gatherPackages(share);
    project.provide('system', { image: debianImage(), share });
    return remove;
  } catch (error) {
    remove();
    throw error;
  }
}
