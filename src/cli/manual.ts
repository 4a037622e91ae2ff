// The manual page, in roff, made from the commands' own definitions when Plait is built.
import type { Command } from 'commander';

const DESCRIPTION = `Plait lets a laptop use WiFi and cellular at once. The agent on the laptop carries connections over \
every link to a converter on a server, which passes them on to the Internet.`;

const EXAMPLES: readonly Entry[] = [
  ['sudo plait admin init my-laptop', 'On a Linux server: start a converter, and print an invitation.'],
  ['plait up plait://join/...', 'On the laptop: join with that invitation, and start.'],
  ['plait agent --trial', 'Try Plait with no server and no root.'],
];

const SECTIONS: Readonly<Record<string, readonly Entry[]>> = {
  ENVIRONMENT: [['PLAIT_HOME', "Moves one instance's settings, state, logs and control socket to this directory."]],
  FILES: [
    ['~/.config/plait/agent.json', "The agent's settings. The file is optional."],
    ['~/.local/share/plait', 'The enrolment, remembered choices and counts of data used.'],
    ['~/.local/state/plait', "The agent's log."],
    ['/etc/plait/managed.json', 'Settings that an administrator has locked on this laptop.'],
    ['/etc/plait/converter.json', "The converter's settings."],
    ['/var/lib/plait-converter', "The converter's keys, devices and logs."],
  ],
  'EXIT STATUS': [
    ['0', 'Done.'],
    ['1', 'Failed. Standard error has the cause and the remedy.'],
    ['2', 'Bad usage or bad configuration.'],
  ],
};

type Entry = readonly [term: string, text: string];

export function manualPage(program: Command): string {
  const lines = [
    `.TH PLAIT 1 "" "Plait ${program.version()}" "User Commands"`,
    '.nh',
    '.ad l',
    '.SH NAME',
    'plait \\- use WiFi and cellular at once',
    '.SH SYNOPSIS',
    '\\fBplait\\fR \\fIcommand\\fR [\\fIoptions\\fR]',
    '.SH DESCRIPTION',
    escape(DESCRIPTION),
    ...EXAMPLES.flatMap(entry),
    '.SH COMMANDS',
    ...subcommands(program).flatMap(describe),
    ...Object.entries(SECTIONS).flatMap(([title, entries]) => [`.SH ${title}`, ...entries.flatMap(entry)]),
  ];
  return `${lines.join('\n')}\n`;
}

function subcommands(command: Command): Command[] {
  const visible = command.createHelp().visibleCommands(command);
  return visible.filter((inner) => inner.name() !== 'help').flatMap((inner) => [inner, ...subcommands(inner)]);
}

function describe(command: Command): string[] {
  const help = command.createHelp();
  const terms = [
    ...help.visibleArguments(command).map((one): Entry => [help.argumentTerm(one), help.argumentDescription(one)]),
    ...command.options.map((one): Entry => [help.optionTerm(one), help.optionDescription(one)]),
  ];
  const notes = notesOf(command).map((line) => `${escape(line.trim())}\n.br`);
  return [
    `.SS ${escape(help.commandUsage(command))}`,
    escape(sentence(command.description())),
    ...terms.flatMap(([term, text]) => entry([term, sentence(text)])),
    ...(notes.length > 0 ? ['.PP', ...notes] : []),
  ];
}

/** What `--help` prints below the options. Commander gives it out in no other way. */
function notesOf(command: Command): string[] {
  let printed = '';
  command.configureOutput({ writeOut: (text) => (printed += text) }).outputHelp();
  return printed.slice(command.helpInformation().length).split('\n').filter(Boolean);
}

function entry([term, text]: Entry): string[] {
  return ['.TP', `\\fB${escape(term)}\\fR`, escape(text)];
}

function sentence(text: string): string {
  return `${text.charAt(0).toUpperCase()}${text.slice(1)}.`;
}

function escape(text: string): string {
  const glyphs: Record<string, string> = { '\\': '\\e', '-': '\\-', '"': '\\(dq', "'": '\\(aq', '~': '\\(ti' };
  return text.replace(/[\\\-"'~]/g, (character) => glyphs[character]!).replace(/^\./, '\\&.');
}
