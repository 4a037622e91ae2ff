// The tray's menu as plain data, made from the status alone.
import type { LinkUse, Mode } from '../src/config/settings.ts';
import {
  allowances,
  headline,
  isLocked,
  linkTitle,
  MODE_NAMES,
  offeredEncryption,
  PROTECTION_NAMES,
  STATE_NAMES,
  type Rate,
} from '../src/control/dashboard-words.ts';
import { formatRate } from '../src/control/units.ts';
import type { LinkStatus, Status } from '../src/control/status.ts';
import { printable } from '../src/host/text.ts';

export type TrayAction =
  | { readonly do: 'setLink'; readonly name: string; readonly use: LinkUse }
  | { readonly do: 'setMode'; readonly mode: Mode }
  | { readonly do: 'requireEncryption'; readonly required: boolean }
  | { readonly do: 'pause'; readonly paused: boolean }
  | { readonly do: 'copy'; readonly text: string }
  | { readonly do: 'open' | 'quit' };

/** One without an action is greyed out. */
export interface TrayItem {
  readonly type?: 'checkbox' | 'radio' | 'separator';
  readonly label?: string;
  readonly checked?: boolean;
  readonly action?: TrayAction;
}

const SEPARATOR: TrayItem = { type: 'separator' };
const ALWAYS: readonly TrayItem[] = [
  { label: 'Open Plait', action: { do: 'open' } },
  { label: 'Quit', action: { do: 'quit' } },
];

/** In a menu a single ampersand marks an access key. */
function asLabel(text: string): string {
  return printable(text).replaceAll('&', '&&');
}

/** Greys out what an administrator has fixed, and says so. */
function unless(locked: boolean, item: TrayItem): TrayItem {
  return locked ? { ...item, label: `${item.label} (locked)`, action: undefined } : item;
}

export function trayTitle(status: Status | undefined): string {
  if (!status) return 'The agent is not running';
  return status.trial ? `${headline(status)} (emulated)` : headline(status);
}

function encryptionItems(status: Status): TrayItem[] {
  const encryption = offeredEncryption(status);
  if (!encryption) return [];
  const checked = encryption.setting === 'required';
  const action = { do: 'requireEncryption', required: !checked } as const;
  return [
    unless(isLocked(status, 'encryption'), { type: 'checkbox', label: 'Require encryption', checked, action }),
    { label: PROTECTION_NAMES[encryption.state] },
    SEPARATOR,
  ];
}

export function trayMenu(status: Status | undefined, rate: Rate, warnings: readonly string[] = []): TrayItem[] {
  const title = { label: asLabel(trayTitle(status)) };
  if (!status) return [title, SEPARATOR, ...ALWAYS];
  const { links, paused } = status;
  const mayPause = status.encryption?.setting !== 'required';

  const linkItem = ({ name, use, state }: LinkStatus): TrayItem =>
    unless(isLocked(status, 'links', name, 'use'), {
      type: 'checkbox',
      label: asLabel(`${linkTitle(name, links)}: ${STATE_NAMES[state]}`),
      checked: use !== 'off',
      action: { do: 'setLink', name, use: use === 'off' ? 'on' : 'off' },
    });
  const usageItems = (link: LinkStatus): TrayItem[] =>
    allowances(link).map(({ amount, period }) => ({
      label: asLabel(`${linkTitle(link.name, links)} data: ${amount} ${period}`),
    }));
  const modeItem = (mode: Mode): TrayItem =>
    unless(isLocked(status, 'mode'), {
      type: 'radio',
      label: MODE_NAMES[mode],
      checked: mode === status.mode,
      action: { do: 'setMode', mode },
    });

  return [
    title,
    { label: `↓ ${formatRate(rate.down)}   ↑ ${formatRate(rate.up)}` },
    ...links.filter(({ metered, kind }) => metered || kind === 'cellular').flatMap(usageItems),
    SEPARATOR,
    ...(links.length > 0 ? links.map(linkItem) : [{ label: 'No links found' }]),
    SEPARATOR,
    ...(Object.keys(MODE_NAMES) as Mode[]).map(modeItem),
    SEPARATOR,
    ...encryptionItems(status),
    paused?.by === 'vpn'
      ? { label: 'Paused while the VPN is on' }
      : { label: paused ? 'Resume' : 'Pause', action: mayPause ? { do: 'pause', paused: !paused } : undefined },
    { label: 'Copy proxy address', action: { do: 'copy', text: status.proxy.address } },
    SEPARATOR,
    ...warnings.map((label) => ({ label })),
    ...ALWAYS,
  ];
}
