// Replaces a file in one step: a crash or a full disk leaves the old content or the new.
import { writeFileSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import writeFileAtomic, { type Options } from 'write-file-atomic';

type Access = Pick<Options, 'mode' | 'chown'>;

// The library makes one write and ignores its count, so on a disk with a little room it would put a cut file in
// place. Node's own functions write everything or fail, and the library then only repeats their bytes.

export function replaceFileSync(file: string, text: string, access: Access = {}): void {
  writeFileAtomic.sync(file, text, { ...access, tmpfileCreated: (draft) => writeFileSync(draft, text) });
}

/** Calls for one file take effect in order. */
export function replaceFile(file: string, text: string, access: Access = {}): Promise<void> {
  // oxlint-disable-next-line typescript/no-misused-promises -- The library awaits it, though its types do not say so.
  return writeFileAtomic(file, text, { ...access, tmpfileCreated: (draft) => writeFile(draft, text) });
}
