// Management as the converter and the agent see it: `startManagementServer` and `startManagementClient`.
import type { Duplex } from 'node:stream';
import type { ConnectionOptions, ConnectOptions } from '../mptcp/options.ts';
import type { Stream } from '../mptcp/stream.ts';
import type { Endpoint } from '../packet/address.ts';
import type { ConverterKeys, DeviceKeys, Refusal } from '../session/keys.ts';
import type { ListenOptions, Listener, Stack } from '../stack/api.ts';
import type { EnrolmentStatus, Exposure, InvitationPreview } from './status.ts';

export type { EnrolmentStatus, Exposure, InvitationPreview };

export interface ManagementLog {
  info(message: string): void;
  warn(message: string): void;
}

/** `on` uses TCP-AO where the peer and the network allow it; with `required` no session runs without it. */
export type TcpAoUse = 'off' | 'on' | 'required';

/** Where devices find a converter. An address may be a host name. */
export interface PublicAddresses {
  /** What users are shown before they join. */
  readonly name: string;
  readonly converters: readonly Endpoint[];
  readonly management: readonly Endpoint[];
}

export interface Device {
  /** Sixteen hexadecimal digits, never used twice. */
  readonly id: string;
  readonly name: string;
  /** 32 bytes from the TLS exporter of the enrolment. The device and every node have the same ones. */
  readonly exportedSecret: Uint8Array;
}

export type CookieRefusal = 'malformed' | 'forged' | 'stale' | 'replayed' | 'revoked' | 'overloaded';

export type CookieVerdict =
  | {
      readonly ok: true;
      readonly device: Device;
      /** Call it once the handshake completes. Until then the same source may repeat its SYN. */
      spend(): void;
    }
  | { readonly ok: false; readonly reason: CookieRefusal };

export interface ManagementServerOptions {
  /** Holds the keys, devices and policy. Nodes that share it serve the same devices. */
  readonly directory: string;
  readonly addresses: PublicAddresses;
  readonly log: ManagementLog;
  /** Default `on`. */
  readonly tcpAo?: TcpAoUse;
  /** Whether the converter takes encrypted tunnels, so that devices are told its key for them. */
  readonly takesTunnels?: boolean;
  /** The device was revoked, or has left: end its connections and mappings. */
  onRevoked(device: Device): void;
  /** Milliseconds since 1970. Default `Date.now`. */
  readonly now?: () => number;
}

export interface ManagementServer {
  /** Serves the management port on our own stack, with MPTCP and TCP-AO. */
  listen(stack: Stack, options: Omit<ListenOptions, 'onConnection'>): Listener;
  /** Serves one connection of an ordinary listening socket, for a converter with no TUN device. */
  accept(socket: Duplex, remoteAddress: string): void;
  /** The same for a connection inside an encrypted tunnel, which protects it as TCP-AO would. */
  acceptTunnelled(connection: Duplex, remoteAddress: string): void;
  /** For encrypted tunnels. */
  readonly sessionKeys: ConverterKeys;
  /**
   * Checks a Cookie TLV's value, at the cost of one HMAC. `request` is what the device gave `makeCookie`. Call it once
   * for each SYN: it remembers the cookie.
   */
  verifyCookie(cookie: Uint8Array, request: Uint8Array, source: Endpoint): CookieVerdict;
  device(id: string): Device | undefined;
  /** After a reload of the converter's settings. */
  reconfigure(settings: Pick<ManagementServerOptions, 'addresses' | 'tcpAo'>): Promise<void>;
  usage(): { devices: number; connected: number; handshakes: number; rememberedCookies: number };
  readonly counters: Readonly<Record<string, number>>;
  close(): Promise<void>;
}

export interface PushedPolicy {
  readonly number: number;
  /** Agent settings, as in the configuration file. */
  readonly settings: Record<string, unknown>;
}

export interface ManagementClientOptions {
  /** The agent's state directory. */
  readonly directory: string;
  readonly log: ManagementLog;
  /**
   * Dials on our own stack, adding `path` and `paths` to `options`. `rank` picks among the native paths that reach
   * `remote`, from 0 for the best; past the last it returns undefined. With none, an ordinary socket is used.
   */
  connect?(
    remote: Endpoint,
    options: ConnectionOptions & Pick<ConnectOptions, 'alternatives' | 'keepSyn'>,
    rank: number,
  ): Stream | undefined;
  /** The addresses of the converter's name. Default `dns.lookup`. */
  readonly lookUp?: (name: string) => Promise<readonly string[]>;
  /** Asked at each dial. While it says so, a device that has keys for a tunnel connects only by `connectTunnelled`. */
  mustTunnel?(): boolean;
  /** Dials the converter inside an encrypted tunnel. `rank` picks the link, as for `connect`. */
  connectTunnelled?(rank: number): Promise<Stream | undefined>;
  /** Opens an ordinary connection that capture leaves alone. Default `net.connect`. */
  connectSocket?(remote: Endpoint): Duplex | Promise<Duplex>;
  /**
   * Puts a policy in force, or with undefined lifts it. Throws, having changed nothing, if the settings are bad.
   * It gets the stored policy before `startManagementClient` resolves.
   */
  applyPolicy(policy: PushedPolicy | undefined): void | Promise<void>;
  /** What looks wrong in the settings. Each report tells the administrator. */
  warnings?(): readonly string[];
  /** `status`, `converters`, `device` or `sessionKeys` has changed. */
  onChange?(): void;
  /** Asked at each dial. Default `on`. */
  readonly tcpAo?: () => TcpAoUse;
  /** Milliseconds since 1970, right or wrong. Default `Date.now`. */
  readonly now?: () => number;
}

/** The promises reject with a `ManagementError`, whose message gives the cause and the remedy. */
export interface ManagementClient {
  preview(link: string): Promise<InvitationPreview>;
  /** When it resolves, `converters` is set, cookies are good and the policy is in force. */
  join(link: string): Promise<EnrolmentStatus>;
  /** Puts in force those of `status.awaitingApproval` that the user has seen and agreed to. */
  approve(exposures: readonly Exposure[]): Promise<void>;
  leave(): Promise<void>;

  /** Undefined when not enrolled. */
  readonly status: EnrolmentStatus | undefined;
  /** The addresses of the enrolled converter, which may be host names. Empty unless cookies can be made. */
  readonly converters: readonly Endpoint[];
  readonly device: Device | undefined;
  /** For encrypted tunnels: the same object until they change. Undefined unless the converter has said that it takes them. */
  readonly sessionKeys: DeviceKeys | undefined;
  /** Call when the converter has refused a tunnel's handshake. It ends the enrolment. */
  sessionRefused(refusal: Refusal): void;
  /**
   * A Cookie TLV's value, good for one connection: make a new one for each attempt of a race. `request` is the bytes
   * that it vouches for, such as the Connect TLV. Undefined when `converters` is empty.
   */
  makeCookie(request: Uint8Array): Uint8Array | undefined;
  /** Call on Not Authorized: the client asks the converter for its time, and learns of a revocation. */
  cookieRefused(): void;
  /** Call when the converter has reset a connection, or is back: the client tests its own, or dials again at once. */
  mayHaveRestarted(): void;
  /** Call when a link comes up or the laptop wakes: the client stops waiting to dial again. */
  networkChanged(): void;
  close(): Promise<void>;
}

export class ManagementError extends Error {
  override readonly name = 'ManagementError';
}
