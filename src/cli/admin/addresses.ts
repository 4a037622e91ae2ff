// Which addresses a new converter listens on, and which its laptops dial.
import { lookup } from 'node:dns/promises';
import { networkInterfaces } from 'node:os';
import ipaddr from 'ipaddr.js';
import { ConfigError } from '../../config/error.ts';
import { host } from '../../config/fields.ts';
import { checkDocument } from '../../config/read.ts';
import { codeOf, messageOf, printable } from '../../host/text.ts';
import { canonicalAddress, familyOf } from '../../packet/address.ts';
import { askUntil } from '../questions.ts';

const PRIVATE_RANGES = ['private', 'uniqueLocal', 'carrierGradeNat', 'loopback'];
const UNDIALLABLE_RANGES = ['unspecified', 'broadcast', 'multicast', 'linkLocal'];

export function isPrivate(address: string): boolean {
  return isIn(PRIVATE_RANGES, address);
}

export function ownAddresses(): string[] {
  const entries = Object.values(networkInterfaces()).flatMap((list) => list ?? []);
  return entries.flatMap(({ address }) => canonicalAddress(address) ?? []);
}

/** Those that laptops dial, if they are all this host's. Otherwise its best of each family. */
export function listenAddresses(dialled: readonly string[], own: readonly string[]): readonly string[] {
  if (dialled.length > 0 && dialled.every((address) => own.includes(address))) return dialled;
  const rank = (address: string): number => (dialled.includes(address) ? 0 : isPrivate(address) ? 2 : 1);
  const usable = own.filter((address) => !isIn(['loopback', 'linkLocal'], address)).sort((a, b) => rank(a) - rank(b));
  return [4, 6].flatMap((family) => usable.find((address) => familyOf(address) === family) ?? []);
}

/** Rejects with a `ConfigError` if no laptop could dial it. */
export async function checkDialled(value: string, source: string): Promise<string> {
  const dialled = checkDocument({ source, value }, host);
  if (isIn(UNDIALLABLE_RANGES, dialled)) {
    throw ConfigError.about(source, `no laptop can dial ${dialled}. Give this server's public address or name.`);
  }
  await lookup(dialled).catch((error: unknown) => {
    if (codeOf(error) !== 'ENOTFOUND') {
      return console.error(printable(`The name ${dialled} could not be checked: ${messageOf(error)}.`));
    }
    const remedy = dialled.includes('.') ? 'Add its DNS record first' : "If it is a laptop's name, put it first";
    throw ConfigError.about(source, `the name ${dialled} does not resolve. ${remedy}, or give an IP address.`);
  });
  return dialled;
}

/** Nothing on a host behind a one-to-one NAT tells it its public address, short of asking a third party. */
export function askForPublicAddress(own: string): Promise<string> {
  console.log(`This server's own address, ${own}, is private. On a cloud server, the provider's console shows`);
  console.log(`the public address that leads to it. If laptops reach it at ${own} itself, type that.\n`);
  return askUntil('Public address or host name: ', (answer) => checkDialled(answer, 'That will not do'));
}

function isIn(ranges: readonly string[], address: string): boolean {
  return ipaddr.isValid(address) && ranges.includes(ipaddr.parse(address).range());
}
