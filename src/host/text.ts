// Text from outside, made safe for terminals and log lines.

// Control characters, line separators, and the marks that reorder what follows them.
const UNPRINTABLE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** Spells out whatever could forge a line or drive a terminal. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The system's name for an error, such as ENOENT. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

/** Whether a write failed because the disk is full, over quota, read-only or failing. */
export function isDiskFault(error: unknown): boolean {
  // libuv has no name for EDQUOT, which is 122 on Linux and 69 on macOS.
  return /^(ENOSPC|EROFS|EIO|EDQUOT|Unknown system error -(122|69))$/.test(codeOf(error) ?? '');
}
