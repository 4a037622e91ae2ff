// The converter's settings.
import { z } from 'zod';
import { familyOf, formatEndpoint } from '../packet/address.ts';
import { limitsSchema } from './converter-limits.ts';
import { udpSchema } from './converter-udp.ts';
import * as field from './fields.ts';
import { DEFAULT_CONVERTER_PORT } from './settings.ts';

export const DEFAULT_MANAGEMENT_PORT = 5125;
const MAX_LISTEN = 8;
const MAX_NETWORKS = 1000;
const MAX_POOL = 256;
/** RFC 6052 section 2.2. */
const NAT64_PREFIX = /:.*\/(32|40|48|56|64|96)$/;

const networks = (description: string): z.ZodDefault<z.ZodArray<typeof field.network>> =>
  z.array(field.network).max(MAX_NETWORKS).default([]).describe(description);

const hostAddress = field.ipAddress.refine(
  (address) => address !== '0.0.0.0' && address !== '::',
  field.expected("one of this host's addresses, not a wildcard"),
);

const portRange = z
  .strictObject({ first: field.port, last: field.port })
  .refine(({ first, last }) => first <= last, field.expected('"first" to be no greater than "last"'));

const listen = z.strictObject({
  address: hostAddress.describe("One of this host's addresses, or one that is routed to it."),
  port: field.port.default(DEFAULT_CONVERTER_PORT).describe('For both TCP and UDP.'),
  publicAddress: hostAddress.optional().describe('What clients dial, if a one-to-one NAT is in front of "address".'),
  balanced: z.boolean().default(false).describe('Other converters share it: clients are told to join at the others.'),
});

const clients = z.strictObject({
  allow: networks('Networks that are served without enrolment.'),
  cookies: z.boolean().default(false).describe('Makes them prove their address with a cookie first.'),
  cookieKeyFile: z.string().min(1).optional().describe('16 or more secret bytes that balanced nodes share.'),
});

const management = z.strictObject({
  port: field.port.default(DEFAULT_MANAGEMENT_PORT).describe('Where devices enrol and fetch policy.'),
  directory: z.string().min(1).optional().describe('Keys, devices and policy. Balanced nodes share it.'),
  name: z.string().min(1).max(64).optional().describe("What users see before they join. Default: the host's name."),
  publicAddresses: z
    .array(field.host)
    .min(1)
    .max(MAX_LISTEN)
    .optional()
    .describe('What devices dial. Default: "listen".'),
});

const destinations = z.strictObject({
  allow: networks('Exceptions to the ban on private and special ranges.'),
  deny: networks('Refused even if public or allowed.'),
  denyPorts: z.array(field.port).max(MAX_NETWORKS).default([]).describe('Refused at any address.'),
  nat64: z
    .array(
      field.network.refine((text) => NAT64_PREFIX.test(text), field.expected('an IPv6 /32, /40, /48, /56, /64 or /96')),
    )
    .max(MAX_LISTEN)
    .default([])
    .describe("This network's own NAT64 prefixes: the ban then applies to the IPv4 address inside."),
  hairpin: z.boolean().default(true).describe('Whether clients may reach each other through the converter.'),
});

const source = z.strictObject({
  pool: z
    .array(hostAddress)
    .max(MAX_POOL)
    .default([])
    .describe('Addresses to dial from. A client always gets the same.'),
  preserve: z.boolean().default(false).describe("Dial from the client's own address, if it is in clients.allow."),
  ports: portRange.optional().describe('Ports to dial from. Default: a block that the kernel does not use.'),
});

const incoming = z.strictObject({
  ports: portRange.describe('External ports that clients may map. Nothing else on this host may use them.'),
  perClient: field.integer(1, 1024).default(16).describe('Mappings that one client may hold.'),
  pcpPort: field.port.optional().describe('Also takes plain PCP from clients.allow on this UDP port, usually 5351.'),
});

const sessionLog = z.strictObject({
  enabled: z.boolean().default(true).describe('Records which client had which source address and port, and when.'),
  destinations: z.boolean().default(false).describe('Also records whom it connected to.'),
  maxFiles: field.integer(1, 10_000).default(20).describe('Files of 50 MB to keep.'),
});

const transports = z.strictObject({
  tun: z.boolean().default(true).describe('Native TCP and MPTCP. It needs Linux and CAP_NET_ADMIN.'),
  udp: z.boolean().default(true).describe('MPTCP in UDP, for Plait agents.'),
});

const shape = z.strictObject({
  listen: z
    .array(listen)
    .min(1, field.expected('at least one address'))
    .max(MAX_LISTEN)
    .describe('Where clients connect.'),
  clients: clients.prefault({}).describe('Clients that are known by their address.'),
  management: management.optional().describe('Serves enrolled devices, from anywhere.'),
  destinations: destinations.prefault({}).describe('Where clients may connect to.'),
  source: source.prefault({}).describe('Where servers see connections come from.'),
  limits: limitsSchema.prefault({}).describe('Past one of these, a request gets Resource Exceeded.'),
  incoming: incoming.optional().describe('Lets clients map ports, so that remote hosts can reach them.'),
  udp: udpSchema.prefault({}).describe("The NAT for applications' UDP: calls, games and QUIC."),
  sessionLog: sessionLog.prefault({}).describe('The log that RFC 6888 asks of shared addresses.'),
  metrics: z
    .strictObject({ listen: field.listenAddress })
    .optional()
    .describe('Serves /metrics and /health over HTTP.'),
  transports: transports.prefault({}).describe('How clients reach the converter.'),
  congestion: field.congestion,
  checksums: field.checksums,
  extensions: field.extensions,
  node: field
    .integer(0, 65_535)
    .default(0)
    .describe("Starts this converter's tokens, so that a balancer can steer joins."),
  sleepSeconds: field
    .integer(60, 65_535)
    .default(7440)
    .describe("The longest that it keeps a sleeping laptop's connections."),
  logLevel: field.logLevel,
});

export type ConverterConfig = z.output<typeof shape>;
export type ListenSetting = z.output<typeof listen>;

export const converterSchema = shape
  .superRefine((config, context) => {
    for (const [path, what] of conflicts(config))
      context.addIssue({ code: 'custom', path, message: `expected ${what}` });
  })
  .meta({ title: 'Plait converter settings' });

function* conflicts(config: ConverterConfig): Generator<[path: (string | number)[], expected: string]> {
  const { listen, clients, management, source, incoming, transports } = config;
  if (clients.allow.length === 0 && !management) {
    yield [['clients'], 'networks in "clients.allow", or "management": a converter is never an open relay'];
  }
  const names = listen.map(formatEndpoint);
  for (const [index, { address, port, balanced }] of listen.entries()) {
    if (names.indexOf(names[index]!) < index) yield [['listen', index], 'each address and port only once'];
    if (port === management?.port) yield [['listen', index, 'port'], 'a port other than "management.port"'];
    if (balanced && !listen.some((own) => !own.balanced && familyOf(own.address) === familyOf(address))) {
      yield [['listen', index], "another entry of the same family, this node's alone, at which clients can join"];
    }
  }
  const taken = [...listen.map(({ port }) => port), management?.port ?? 0];
  for (const [name, range] of [
    ['source', source.ports],
    ['incoming', incoming?.ports],
  ] as const) {
    if (range && taken.some((port) => port >= range.first && port <= range.last)) {
      yield [[name, 'ports'], 'a range without the ports in "listen" and "management"'];
    }
  }
  if (
    source.ports &&
    incoming &&
    source.ports.first <= incoming.ports.last &&
    incoming.ports.first <= source.ports.last
  ) {
    yield [['incoming', 'ports'], 'a range apart from "source.ports"'];
  }
  if (transports.tun) return;
  if (!transports.udp) yield [['transports'], 'at least one transport'];
  if (incoming || source.preserve || source.pool.length > 0 || source.ports) {
    yield [['transports', 'tun'], 'true, which "incoming" and "source" need'];
  }
}
