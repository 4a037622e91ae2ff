// Inviting, listing, revoking and pushing. They work on the management directory, whether or not a converter runs.
import { formatPath } from '../../config/error.ts';
import { leafPaths, type Tree } from '../../config/layers.ts';
import { checkSettings } from '../../config/live-settings.ts';
import { readDocument } from '../../config/read.ts';
import { findSlips } from '../../config/slips.ts';
import { Administration, type DeviceSummary } from '../../management/admin.ts';
import type { Registry } from '../../management/registry.ts';
import { heading, paint, table, warnOf } from '../format.ts';
import { isPrivate } from './addresses.ts';
import { findRegistry, type Located } from './places.ts';

export function invite(name: string, options: Located & { expires?: number }): Promise<void> {
  return printInvitation(findRegistry(options), name, options.expires);
}

export function devices(options: Located & { json?: boolean }): void {
  const admin = administer(options);
  const [list, policy] = [admin.devices(), admin.policyNumber()];
  if (options.json) return console.log(JSON.stringify({ policy, devices: list }, undefined, 2));
  if (list.length === 0) return console.log('There are no devices. Invite one with "plait admin invite NAME".');
  const rows = list.map((device) => [
    device.name,
    device.state,
    describePolicy(device, policy),
    device.lastSeen ? formatTime(new Date(device.lastSeen)) : '-',
    device.address ?? '-',
    device.id,
  ]);
  console.log(table([heading('NAME', 'STATE', 'POLICY', 'LAST SEEN', 'FROM', 'ID'), ...rows]).join('\n'));
  console.log(policy > 0 ? `\nThe latest policy is ${policy}.` : '\nNo policy has been pushed.');
  for (const { damage } of list) if (damage) console.log(paint(damage));
  for (const { name, refusal, warnings = [] } of list.filter(isEnrolled)) {
    for (const text of refusal ? [refusal, ...warnings] : warnings) console.log(paint(`${name}: ${text}`));
  }
}

export async function revoke(name: string, options: Located): Promise<void> {
  await administer(options).revoke(name);
  console.log(`"${name}" is revoked. Running converters end its connections within a second.`);
}

export async function push(file: string, options: Located & { number?: number }): Promise<void> {
  const document = readDocument(file);
  for (const slip of findSlips(checkSettings(document))) warnOf(slip);
  // As written: with the defaults filled in, every setting would be locked.
  const settings = document.value as Tree;
  const number = await administer(options).push(settings, options.number);
  const locked = leafPaths(settings).map(formatPath).filter(Boolean);
  console.log(paint(`Pushed policy ${number}. It locks ${locked.join(', ') || 'nothing'}.`));
  console.log('"plait admin devices" shows which laptops have it.');
}

export async function printInvitation(registry: Registry, name: string, lifeMs?: number): Promise<void> {
  const admin = new Administration(registry);
  const { link, expires } = await admin.invite(name, lifeMs);
  const hosts = registry.addresses().management.map(({ address }) => address);
  if (hosts.every(isPrivate)) {
    console.log(`Only laptops that can reach the private address ${hosts.join(' or ')} can use this converter.`);
    console.log('For laptops elsewhere, run "plait admin init --address PUBLIC-ADDRESS" and invite them again.\n');
  }
  console.log(`The link below enrols one laptop as "${name}", until ${formatTime(expires)}. Send it privately.`);
  console.log(`The laptop will show the key ${admin.fingerprint()}. There, run:\n`);
  console.log(`plait up ${link}`);
}

function administer(options: Located): Administration {
  return new Administration(findRegistry(options));
}

function isEnrolled({ state }: DeviceSummary): boolean {
  return state === 'online' || state === 'offline';
}

function describePolicy(device: DeviceSummary, latest: number): string {
  if (!isEnrolled(device) || latest === 0) return '-';
  return `${device.policy || 'none'}${device.policy < latest ? ' (behind)' : ''}`;
}

function formatTime(time: Date): string {
  return `${time.toISOString().slice(0, 16).replace('T', ' ')} UTC`;
}
