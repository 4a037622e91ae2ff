// The agent's settings. The user's file, the managed file and a pushed policy all have this shape.
import { z } from 'zod';
import * as field from './fields.ts';

export const DEFAULT_CONVERTER_PORT = 5124;
const MAX_CONVERTERS = 16;
const MAX_LINKS = 64;
const MAX_RULES = 1000;
const MAX_INCOMING = 64;

export const modeSchema = z.enum(['bond', 'failover', 'redundant']);
export const linkUseSchema = z.enum(['on', 'backup', 'off']);
export const linkNameSchema = z.string().regex(/^(?!__proto__$)\P{Cc}{1,128}$/u, field.expected("an interface's name"));
const transport = z.enum(['auto', 'tun', 'udp']);

const converter = z
  .strictObject({
    address: field.host.optional().describe("The converter's IP address or host name."),
    port: field.port.optional().describe(`Goes with "address". Default ${DEFAULT_CONVERTER_PORT}.`),
    srv: field.domainName.optional().describe('A domain whose _convert._tcp SRV records name converters.'),
  })
  .refine(
    ({ address, port, srv }) => (srv === undefined ? address !== undefined : (address ?? port) === undefined),
    field.expected('either "address" with an optional "port", or "srv" alone'),
  );

// RFC 1929 gives each a one-byte length.
const credential = z
  .string()
  .refine((text) => text !== '' && new TextEncoder().encode(text).length <= 255, field.expected('1 to 255 bytes'));

const socks = z.strictObject({
  listen: field.listenAddress.default('127.0.0.1:1080').describe('Any address but loopback needs a password.'),
  username: credential.default('plait').describe('Asked for only if there is a password.'),
  password: credential.optional().describe('If set, every client must give it.'),
});

const caps = z.strictObject({
  daily: field.byteSize.optional().describe('The link is not used for the rest of the day past this.'),
  monthly: field.byteSize.optional().describe('The link is not used until the reset day past this.'),
  resetDay: field.integer(1, 31, 'a day').default(1).describe('When the month starts; a shorter month uses its last.'),
  warnPercent: field.integer(1, 100).default(80).describe('Warns at this share of a cap.'),
});

const linkKind = z.enum(['wifi', 'cellular', 'tethering', 'ethernet', 'other']);

export const linkSchema = z.strictObject({
  kind: linkKind.optional().describe('Default: detected.'),
  use: linkUseSchema.optional().describe('"backup" carries data only while no other link works; "off" never does.'),
  metered: z.boolean().optional().describe('Whether its data costs money. Default: detected.'),
  transport: transport.optional().describe('Replaces the top-level "transport" for this link.'),
  caps: caps.optional().describe('Limits on the data that Plait sends and receives on this link.'),
});

const ofKind = linkSchema.pick({ use: true, transport: true, caps: true }).optional();

const PORTS = 'a port, or a range such as "8000-8099"';
const ports = z.union(
  [field.port, field.parsedText(PORTS, (text) => (parsePortRange(text) ? text : undefined))],
  field.expected(PORTS),
);

const rule = z.strictObject({
  domain: z
    .string()
    .overwrite((text) => text.replace(/^\*?\./, ''))
    .pipe(field.domainName)
    .optional()
    .describe('Matches this name and every name under it.'),
  network: field.network.optional().describe('Matches addresses in this network.'),
  port: ports.optional().describe('Matches this port or range of ports.'),
  route: z.enum(['converter', 'direct', 'block']).describe('What happens to a connection that matches.'),
});

const incoming = z.strictObject({
  port: field.port.describe("The service's port on this laptop."),
  address: field.ipAddress.default('127.0.0.1').describe('Where the service listens.'),
  externalPort: field.port.optional().describe('The port to ask the converter for. Default: its choice.'),
});

export const settingsSchema = z
  .strictObject({
    converters: z.array(converter).max(MAX_CONVERTERS).default([]).describe('Converters, the preferred first.'),
    withoutConverter: z.enum(['direct', 'block']).default('direct').describe('What to do when none will serve.'),
    socks: socks.prefault({}).describe('The proxy that applications connect to.'),
    links: z
      .record(linkNameSchema, linkSchema)
      .refine((links) => Object.keys(links).length <= MAX_LINKS, field.expected(`at most ${MAX_LINKS} links`))
      .default({})
      .describe('By interface name. A link named here is used whatever its device type; others are discovered.'),
    linkKinds: z
      .strictObject({ wifi: ofKind, cellular: ofKind, tethering: ofKind, ethernet: ofKind, other: ofKind })
      .default({})
      .describe('For every link of a kind. "links" wins, unless this is locked.'),
    mode: modeSchema.default('failover').describe('Use links together, one at a time, or send everything on each.'),
    weakLinkMbps: z
      .number(field.expected('a rate in Mbit/s from 0 to 100'))
      .min(0, field.expected('a rate in Mbit/s from 0 to 100'))
      .max(100, field.expected('a rate in Mbit/s from 0 to 100'))
      .default(1)
      .describe('In failover mode, a link that cannot carry this many Mbit/s counts as failing. 0 switches that off.'),
    rules: z.array(rule).max(MAX_RULES).default([]).describe('The first rule whose conditions all match decides.'),
    bypass: z.boolean().default(true).describe('Go straight to servers that speak MPTCP.'),
    capture: z.boolean().default(false).describe('Also take the TCP and UDP of applications that know no proxy.'),
    rejectQuic: z.boolean().default(false).describe('With capture, refuse QUIC so that browsers use bonded TCP.'),
    systemProxy: z.boolean().default(false).describe("Point the desktop's proxy settings at Plait while it runs."),
    transport: transport.default('auto').describe('Native MPTCP ("tun"), MPTCP in UDP, or the first that works.'),
    encryption: z
      .enum(['auto', 'required', 'off'])
      .default('auto')
      .describe('"auto" encrypts the UDP transport to the enrolled converter. "required" sends nothing any other way.'),
    congestion: field.congestion,
    checksums: field.checksums,
    incoming: z.array(incoming).max(MAX_INCOMING).default([]).describe('Services to expose through the converter.'),
    portalProbe: field.httpUrl
      .refine(
        (url) => /^http:/i.test(url),
        field.expected('an http:// address, since a portal cannot answer for https'),
      )
      .optional()
      .describe('An http:// address that answers 204, to detect captive portals.'),
    speedTestUrl: field.httpUrl.optional().describe('A large file for the speed test to download.'),
    offlineSeconds: field.integer(10, 86_400).default(300).describe('How long connections wait for a link to return.'),
    sleepSeconds: field.integer(60, 86_400).default(3600).describe('The same, asked for with the inactivity timer.'),
    extensions: field.extensions,
    trustedLinks: z.array(linkNameSchema).max(MAX_LINKS).default([]).describe('Links that validate source addresses.'),
    logLevel: field.logLevel,
  })
  .meta({ title: 'Plait agent settings' });

/** Every default filled in. */
export type Settings = z.output<typeof settingsSchema>;
/** As written in a file. */
export type SettingsInput = z.input<typeof settingsSchema>;
export type Mode = Settings['mode'];
export type LinkUse = z.output<typeof linkUseSchema>;
export type LinkSettings = z.output<typeof linkSchema>;
export type LinkKind = z.output<typeof linkKind>;
export type Caps = z.output<typeof caps>;
export type ConverterSetting = z.output<typeof converter>;
export type Rule = z.output<typeof rule>;
export type IncomingPort = z.output<typeof incoming>;

/** A JSON merge patch (RFC 7396): objects merge, lists are replaced whole, and null removes a setting. */
export type SettingsPatch = Patch<SettingsInput>;
type Patch<T> = T extends readonly unknown[] ? T : T extends object ? { [K in keyof T]?: Patch<T[K]> | null } : T;

/** From weakest to strongest. The last three lock what they set. */
export type Origin = 'default' | 'file' | 'enrolment' | 'choice' | 'managed' | 'pushed' | 'trial';

export interface SettingOrigin {
  /** Such as `['links', 'wlan0', 'use']`. A list is one setting. */
  readonly path: readonly string[];
  readonly origin: Origin;
  readonly locked: boolean;
}

/** The first and last port that a rule's `port` matches. */
export function parsePortRange(ports: number | string): [first: number, last: number] | undefined {
  const match = /^(\d{1,5})(?:\s*-\s*(\d{1,5}))?$/.exec(String(ports));
  const [first, last] = [Number(match?.[1]), Number(match?.[2] ?? match?.[1])];
  return first >= 1 && first <= last && last <= 65535 ? [first, last] : undefined;
}
