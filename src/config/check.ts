// Checks a file without being told whose it is.
import type { Role } from '../host/paths.ts';
import { converterSchema } from './converter-schema.ts';
import { isTree } from './layers.ts';
import { checkSettings, withoutSecrets } from './live-settings.ts';
import { checkDocument, readDocument } from './read.ts';
import { settingsSchema } from './settings.ts';
import { findSlips, type Slip } from './slips.ts';

/** Returns the effective settings. Throws a `ConfigError`. */
export function checkFile(file: string, role?: Role, warn?: (slip: Slip) => void): object {
  const document = readDocument(file);
  if ((role ?? roleOf(document.value)) === 'converter') return checkDocument(document, converterSchema);
  const settings = checkSettings(document);
  for (const slip of findSlips(settings)) warn?.(slip);
  return withoutSecrets(settings);
}

/** Whichever schema knows more of the file's names. */
function roleOf(value: unknown): Role {
  const known = (shape: object): number =>
    Object.keys(isTree(value) ? value : {}).filter((name) => name in shape).length;
  return known(converterSchema.shape) > known(settingsSchema.shape) ? 'converter' : 'agent';
}
