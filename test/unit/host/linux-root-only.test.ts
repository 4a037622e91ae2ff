import { chmodSync, lchownSync, mkdirSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { copyTree } from '../../../src/host/linux/package-tree.ts';
import { findChangeable } from '../../../src/host/linux/root-only.ts';
import { needs } from '../../support/needs.ts';
import { scratchDirectory } from '../../support/scratch.ts';

needs('linux', 'root');
const USER = 1000;

/** `top/tree` is what is judged. Its `linked` leads to `far/away`. */
function installation() {
  const home = scratchDirectory();
  const at = (path: string) => join(home, path);
  for (const folder of ['top/tree/deep', 'far/away']) mkdirSync(at(folder), { recursive: true, mode: 0o755 });
  for (const file of ['top/tree/deep/code.js', 'far/away/code.js']) writeFileSync(at(file), '', { mode: 0o644 });
  symlinkSync('../../far/away', at('top/tree/linked'));
  symlinkSync('..', at('top/tree/deep/loop'));
  return { at, judge: () => findChangeable([at('top/tree')]) };
}

const PLACES = ['top', 'top/tree', 'top/tree/deep', 'top/tree/deep/code.js', 'far', 'far/away', 'far/away/code.js'];

test.each([...PLACES, 'top/tree/linked'])('a user who owns %s is found', (place) => {
  const { at, judge } = installation();
  expect(judge()).toBeUndefined();
  lchownSync(at(place), USER, 0);
  expect(judge()).toEqual({ problem: `${at(place)} belongs to user 1000`, remedy: `chown -h root ${at(place)}` });
});

test.each(PLACES)('a group or anyone who can write to %s is found', (place) => {
  const { at, judge } = installation();
  for (const mode of [0o775, 0o757]) {
    chmodSync(at(place), mode);
    expect(judge()?.remedy).toBe(`chmod go-w ${at(place)}`);
  }
});

test('a sticky folder is safe above the tree, but not in it', () => {
  const { at, judge } = installation();
  chmodSync(at('top'), 0o1777);
  expect(judge()).toBeUndefined();
  chmodSync(at('top/tree/deep'), 0o1777);
  expect(judge()).toBeDefined();
});

test("a copy has neither its source's owner nor its set-uid bit", () => {
  const { at } = installation();
  lchownSync(at('far/away/code.js'), USER, USER);
  chmodSync(at('far/away/code.js'), 0o4777);
  copyTree(at('far'), at('copy'));
  const { uid, gid, mode } = statSync(at('copy/away/code.js'));
  expect([uid, gid, mode & 0o7777]).toEqual([0, 0, 0o755]);
});
