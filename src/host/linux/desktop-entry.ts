/** An XDG autostart entry that runs `command`. */
export function desktopEntry(name: string, command: readonly string[]): string {
  return `[Desktop Entry]\nType=Application\nName=${name}\nIcon=plait-desktop\nExec=${command.map(quoted).join(' ')}\n`;
}

/** The Desktop Entry specification escapes twice: for the quoted argument, then for the file's string. */
function quoted(argument: string): string {
  const inner = argument.replace(/["`$\\]/g, '\\$&').replaceAll('%', '%%');
  return `"${inner.replaceAll('\\', '\\\\').replaceAll('\n', '\\n')}"`;
}
