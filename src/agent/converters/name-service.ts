// Connects to the enrolled converter's resolver.
import { NAME_SERVICE } from '../../convert/services.ts';
import { messageOf } from '../../host/text.ts';
import { DialError } from '../../socks/api.ts';
import type { Context } from '../context.ts';
import type { Service } from '../dns/converter-names.ts';
import { dialConverter } from './convert-dial.ts';
import type { ConverterPool } from './converter-pool.ts';

export async function dialNameService(context: Context, converters: ConverterPool): Promise<Service> {
  try {
    await converters.lookup;
    const { joined } = converters;
    if (!joined) throw new Error(converters.absence);
    const { signal } = new AbortController();
    const { stream } = await dialConverter(context, joined, { destination: NAME_SERVICE, signal });
    const mayAnswer = (since: number): boolean => {
      for (const reachability of joined.reachabilities) reachability.doubt(since);
      return joined === converters.joined && joined.available;
    };
    return { stream, mayAnswer };
  } catch (error) {
    throw new DialError('blocked', `${messageOf(error)} The settings forbid asking other name servers.`);
  }
}
