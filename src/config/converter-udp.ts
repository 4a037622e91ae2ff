// The converter's NAT for applications' UDP.
import { z } from 'zod';
import * as field from './fields.ts';

export const udpSchema = z.strictObject({
  enabled: z.boolean().default(true).describe("Carries applications' UDP. Without it, agents send theirs direct."),
  filtering: z
    .enum(['address', 'none'])
    .default('address')
    .describe('Who may send to a mapping: the addresses that its client has written to, or anyone.'),
  idleSeconds: field.integer(120, 86_400).default(300).describe('How long an unused mapping is kept.'),
  mappings: field.integer(1, 1_000_000).default(16_384).describe('Mappings of all clients together. Each is a socket.'),
  mappingsPerClient: field.integer(1, 65_535).default(2_048).describe('Mappings that one client may hold.'),
});

export type UdpSettings = z.output<typeof udpSchema>;

export const DEFAULT_UDP: UdpSettings = udpSchema.parse({});
