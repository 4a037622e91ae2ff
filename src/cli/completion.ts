// Shell completion. The scripts ask `plait complete`, which reads the commands' own definitions, so none goes stale.
import type { Argument, Command, Option } from 'commander';

/** `plait complete` prints a candidate a line, or exits with 1 where a file's name belongs. */
export const SCRIPTS = {
  bash: `_plait() {
  local all word
  COMPREPLY=()
  all=$(plait complete -- "\${COMP_WORDS[@]:1:COMP_CWORD-1}" 2>/dev/null) || { compopt -o default 2>/dev/null; return; }
  while IFS= read -r word; do
    [[ -n $word && $word == "$2"* ]] && COMPREPLY+=("$(printf %q "$word")")
  done <<< "$all"
  return 0
}
complete -F _plait plait`,
  zsh: `#compdef plait
_plait() {
  local all
  all=$(plait complete -- "\${(@)words[2,CURRENT-1]}" 2>/dev/null) || { _files; return; }
  compadd -- \${(f)all}
}
if [[ $funcstack[1] == _plait ]]; then _plait; else compdef _plait plait; fi`,
  fish: `function __plait_complete
    plait complete -- (commandline -opc)[2..] 2>/dev/null
    or __fish_complete_path (commandline -ct)
end
complete -c plait -f -a '(__plait_complete)'`,
} as const;

/** What may follow `words`. The shell keeps those that start with what has been typed. */
export async function complete(
  program: Command,
  words: readonly string[],
  linkNames: () => Promise<string[]>,
): Promise<readonly string[] | 'files'> {
  let command = program;
  let awaited: Option | undefined;
  let position = 0;
  for (const word of words) {
    const inner = command.commands.find((candidate) => candidate.name() === word);
    if (awaited) awaited = undefined;
    else if (word.startsWith('-'))
      awaited = command.options.find(({ long, short, required }) => required && [long, short].includes(word));
    else if (inner && position === 0) command = inner;
    else position++;
  }
  if (awaited) return awaited.flags.includes('<file>') ? 'files' : (awaited.argChoices ?? []);

  const argument: Argument | undefined = command.registeredArguments[position];
  if (argument?.name() === 'file') return 'files';
  if (command.name() === 'link' && position === 0) return linkNames();
  if (argument?.argChoices) return argument.argChoices;
  const help = command.createHelp();
  return [
    ...(position === 0 ? help.visibleCommands(command).map((inner) => inner.name()) : []),
    ...help.visibleOptions(command).flatMap(({ long }) => long ?? []),
  ];
}
