// All that an agent can ask of the privileged helper. Each message is one JSON object in one packet.
import ipaddr from 'ipaddr.js';
import { z } from 'zod';
import { canonicalAddress } from '../../packet/address.ts';
import { canonicalNetwork, INTERFACE_NAME, MAX_ADDRESSES } from './rules.ts';

const name = z.string().regex(INTERFACE_NAME);
const addresses = z.array(z.string().refine((text) => canonicalAddress(text) === text)).max(MAX_ADDRESSES);
const networks = z
  .array(
    z.string().refine((text) => ipaddr.isValidCIDR(text) && !text.includes('%') && canonicalNetwork(text) === text),
  )
  .max(MAX_ADDRESSES);
const settings = z.strictObject({
  rejectQuic: z.boolean(),
  udp: z.boolean().optional(),
  exempt: addresses.optional(),
  answerDns: z.array(name).max(MAX_ADDRESSES).optional(),
  // An agent of version 0.1 also names `dnsServers`. They are not used.
  direct: z.object({ name }).optional(),
  killSwitch: z.strictObject({ except: networks.readonly() }).optional(),
});

const requestSchema = z.discriminatedUnion('do', [
  z.strictObject({ do: z.enum(['open', 'refresh', 'stopCapture', 'close']) }),
  z.strictObject({ do: z.enum(['attach', 'detach']), name }),
  z.strictObject({ do: z.enum(['startCapture', 'changeCapture']), settings }),
]);

export type HelperRequest = z.infer<typeof requestSchema>;

/** Undefined for anything but a well-formed request. */
export function parseRequest(text: string): HelperRequest | undefined {
  try {
    return requestSchema.parse(JSON.parse(text));
  } catch {
    return undefined;
  }
}
