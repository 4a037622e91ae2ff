// Writes a new converter's settings, and changes an existing file without disturbing its comments.
import { chmodSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { applyEdits, type JSONPath, modify } from 'jsonc-parser';
import { converterSchema, DEFAULT_MANAGEMENT_PORT } from '../../config/converter-schema.ts';
import { decodeText, parseDocument } from '../../config/document.ts';
import { checkDocument } from '../../config/read.ts';
import { DEFAULT_CONVERTER_PORT } from '../../config/settings.ts';
import { makeDirectory } from '../../host/linux/package-tree.ts';
import { replaceFileSync } from '../../host/replace-file.ts';
import { canonicalAddress, familyOf } from '../../packet/address.ts';

export function firstSettings(listen: readonly string[], directory: string | undefined): string {
  const settings = {
    listen: listen.map((address) => ({ address, port: DEFAULT_CONVERTER_PORT })),
    management: { port: DEFAULT_MANAGEMENT_PORT, directory },
  };
  return `${JSON.stringify(settings, undefined, 2)}\n`;
}

export function readSettings(file: string): string {
  return decodeText(readFileSync(file), file);
}

/** The settings with enrolment switched on, and with laptops sent to `dialled` if there is any. */
export function withManagement(text: string, file: string, dialled: readonly string[]): string {
  const set = (path: JSONPath, value: unknown): void => {
    text = applyEdits(text, modify(text, path, value, { formattingOptions: { insertSpaces: true, tabSize: 2 } }));
  };
  const { listen, management } = checkDocument(parseDocument(text, file), converterSchema);
  if (!management) set(['management'], { port: DEFAULT_MANAGEMENT_PORT });
  if (dialled.length > 0) set(['management', 'publicAddresses'], dialled);

  // Each entry is announced to the clients of the others, so one behind a NAT must know its outside.
  const outside = dialled.filter((host) => canonicalAddress(host) && !listen.some(({ address }) => address === host));
  for (const [index, { address, publicAddress }] of listen.entries()) {
    const isKin = (other: string): boolean => familyOf(other) === familyOf(address);
    const fronts = outside.filter(isKin);
    const paired = fronts.length === 1 && listen.filter((entry) => isKin(entry.address)).length === 1;
    if (paired && (listen.length > 1 || publicAddress)) set(['listen', index, 'publicAddress'], fronts[0]);
  }
  checkDocument(parseDocument(text, file), converterSchema);
  return text;
}

/** It holds no secret, and a service's user has to read it. */
export function writeSettings(file: string, text: string, isNew: boolean): void {
  makeDirectory(dirname(file));
  replaceFileSync(file, text);
  if (isNew) chmodSync(file, 0o644);
}
