// What the two ends of a management connection say to each other.
import { z } from 'zod';
import { printable } from '../host/text.ts';
import { HOST_PATTERN, MAX_ENDPOINTS } from './invitation.ts';
import { policyNumberSchema, signedPolicySchema } from './policy.ts';

export const MAX_REASON_LENGTH = 500;
export const MAX_WARNINGS = 4;

/** Text of the peer's that reaches a terminal or a log. */
const shown = (limit: number): z.ZodString => z.string().overwrite((text) => printable(text).slice(0, limit));
const bytes = z.base64().max(1024);
const time = z.int().nonnegative().max(8.64e15);
const endpoints = z
  .array(z.object({ address: z.string().regex(HOST_PATTERN), port: z.int().min(1).max(65535) }))
  .min(1)
  .max(MAX_ENDPOINTS)
  .readonly();

export const deviceIdSchema = z.string().regex(/^[0-9a-f]{16}$/);
/** The converter's X25519 key for encrypted tunnels. Left out by one that takes none. */
export const sessionKeySchema = z
  .base64()
  .regex(/^[^=]{43}=$/)
  .optional();
export const addressesSchema = z.object({ name: shown(100), converters: endpoints, management: endpoints });

export const deviceMessageSchema = z.discriminatedUnion('type', [
  /** It has a key only when it takes up an enrolment that was cut short. */
  z.object({ type: z.literal('preview'), id: deviceIdSchema, secret: bytes, publicKey: bytes.optional() }),
  z.object({ type: z.literal('enrol'), id: deviceIdSchema, secret: bytes, publicKey: bytes, proof: bytes }),
  /** Opens an enrolled device's session and keeps it alive. Each is answered by one `state`. */
  z.object({
    type: z.literal('report'),
    policy: policyNumberSchema,
    refusal: shown(MAX_REASON_LENGTH).optional(),
    warnings: z.array(shown(MAX_REASON_LENGTH)).max(MAX_WARNINGS).optional(),
  }),
  z.object({ type: z.literal('renew'), publicKey: bytes, proof: bytes }),
  z.object({ type: z.literal('leave') }),
]);

const refusalSchema = z.enum(['unknown', 'used', 'expired', 'revoked', 'unprotected']);

export const converterMessageSchema = z.discriminatedUnion('type', [
  z.object({
    type: z.literal('invitation'),
    converter: shown(100),
    device: shown(100),
    expires: time,
    managedSettings: z.array(shown(100)).max(100),
  }),
  z.object({
    type: z.literal('enrolled'),
    device: shown(100),
    certificate: bytes,
    cookieKey: bytes,
    /** Only when an enrolment is taken up again: the secret is then the first connection's. */
    exportedSecret: bytes.optional(),
    policyKey: bytes,
    sessionKey: sessionKeySchema,
    policy: signedPolicySchema.optional(),
    addresses: addressesSchema,
    time,
  }),
  z.object({ type: z.literal('state'), time, renew: z.boolean(), sessionKey: sessionKeySchema }),
  z.object({ type: z.literal('addresses'), addresses: addressesSchema }),
  z.object({ type: z.literal('policy'), policy: signedPolicySchema }),
  z.object({ type: z.literal('renewed'), certificate: bytes }),
  z.object({ type: z.literal('refused'), reason: refusalSchema }),
]);

export type DeviceMessage = z.infer<typeof deviceMessageSchema>;
export type ConverterMessage = z.infer<typeof converterMessageSchema>;
export type Refusal = z.infer<typeof refusalSchema>;
export type MessageOf<Type> = Extract<DeviceMessage | ConverterMessage, { type: Type }>;
