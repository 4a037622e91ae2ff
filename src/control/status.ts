// What the agent reports, as plain data. Every sentence in it is fit to show a user as it is.
import type { LinkKind, LinkSettings, LinkUse, Mode, SettingOrigin, Settings } from '../config/settings.ts';
import type { EnrolmentStatus, Exposure, InvitationPreview } from '../management/status.ts';

export type { EnrolmentStatus, Exposure, InvitationPreview, LinkKind };

export type Route = 'converter' | 'bypass' | 'direct';
export type Level = 'info' | 'warning' | 'error';

/**
 * - `up`: works, and carries traffic.
 * - `standby`: works, but is kept in reserve by the mode or its `use`.
 * - `weak`: works, but so slowly that another link has taken over.
 * - `stalled`: connected, but passes nothing.
 * - `portal`: a login page is in the way.
 * - `blocked`: the host's firewall lets nothing out by it.
 * - `capped`: has used up a data cap.
 * - `down`: has no carrier or address, or is absent.
 * - `off`: switched off in Plait.
 */
export type LinkState = 'up' | 'standby' | 'weak' | 'stalled' | 'portal' | 'blocked' | 'capped' | 'down' | 'off';

/** How an emulated link of the trial behaves. */
export interface Emulation {
  readonly rateMbps: number;
  readonly rttMs: number;
  /** From 0 to 1. */
  readonly loss: number;
  /** Passes nothing, without a sign. */
  readonly cut: boolean;
}

export interface LinkStatus {
  readonly name: string;
  readonly kind: LinkKind;
  readonly use: LinkUse;
  readonly state: LinkState;
  /** Why it is in this state, and what the user can do. Absent when all is well. */
  readonly reason?: string;
  readonly remedy?: string;
  readonly metered: boolean;
  /** Those in force for it, from `links` and `linkKinds`. */
  readonly settings?: LinkSettings;
  readonly addresses: readonly string[];
  /** Since the agent started. Readers work rates out from two samples and `Status.time`. */
  readonly bytesIn: number;
  readonly bytesOut: number;
  readonly rttMs?: number;
  /** The recent share of packets lost, from 0 to 1. */
  readonly loss?: number;
  /** Bytes in both directions, and the caps on them. */
  readonly usage: {
    readonly day: number;
    readonly month: number;
    readonly dailyCap?: number;
    readonly monthlyCap?: number;
  };
  /** Native MPTCP, MPTCP in UDP, or plain TCP, which cannot be bonded. */
  readonly transport?: 'tun' | 'udp' | 'tcp';
  readonly transportReason?: string;
  /** Whether what the converter carries on it is encrypted. */
  readonly encrypted?: boolean;
  readonly trusted?: boolean;
  readonly portalUrl?: string;
  /** Only in the trial. */
  readonly emulation?: Emulation;
}

export interface ConverterStatus {
  /** As configured: an address and port, a host name, or an SRV target. */
  readonly name: string;
  readonly state: 'up' | 'down' | 'unknown';
  /** New connections go to this one. */
  readonly active: boolean;
  readonly rttMs?: number;
  readonly reason?: string;
}

export interface SubflowStatus {
  readonly link: string;
  /** Address and port. With `link` and `remote` it tells subflows apart. */
  readonly local: string;
  readonly remote: string;
  readonly state: 'connecting' | 'active' | 'backup' | 'stalled' | 'closing';
  readonly transport?: 'tun' | 'udp' | 'tcp';
  /** Both ends take its addresses as validated, so control messages prefer it. */
  readonly trusted?: boolean;
  readonly encrypted?: boolean;
  readonly rttMs: number;
  /** The congestion window, in bytes. Like `retransmissions`, it is of what the laptop sends. */
  readonly window: number;
  readonly retransmissions: number;
  /** Gaps in what arrived, which is how the receiver sees loss. */
  readonly gaps?: number;
  readonly bytesIn: number;
  readonly bytesOut: number;
}

export interface ConnectionStatus {
  readonly id: number;
  /** Host and port, as the application asked for them. */
  readonly destination: string;
  readonly route: Route;
  /** Why it took that route. */
  readonly reason: string;
  readonly source: 'proxy' | 'capture' | 'incoming';
  readonly protocol: 'tcp' | 'mptcp-v0' | 'mptcp-v1';
  /** Milliseconds since 1970. */
  readonly openedAt: number;
  readonly bytesIn: number;
  readonly bytesOut: number;
  readonly extensions?: readonly string[];
  readonly subflows: readonly SubflowStatus[];
}

export interface FlowPathStatus {
  /** A link's name, or `stream` for the MPTCP stream that stands in where UDP is blocked. */
  readonly link: string;
  readonly transport: 'udp' | 'stream' | 'direct';
  readonly state: 'connecting' | 'active' | 'backup' | 'stalled';
  /** Copies included. */
  readonly bytesIn: number;
  readonly bytesOut: number;
  /** These three are measured as far as the converter, for all flows together. Loss is that of the worse direction. */
  readonly rttMs?: number;
  readonly jitterMs?: number;
  readonly lossPercent?: number;
}

/** The UDP of one application's socket that goes one way. */
export interface FlowStatus {
  readonly id: number;
  /** The host and port that it last wrote to. */
  readonly destination: string;
  readonly route: 'converter' | 'direct';
  readonly reason: string;
  readonly source: 'proxy' | 'capture' | 'test';
  /** Milliseconds since 1970. */
  readonly openedAt: number;
  /** Faster than a call, so it is spread over the links and not copied. */
  readonly bulk: boolean;
  readonly bytesIn: number;
  readonly bytesOut: number;
  /** Incoming packets that only a second link delivered. */
  readonly saved: number;
  readonly paths: readonly FlowPathStatus[];
}

/** Something that holds now and that the user should know. */
export interface Notice {
  /** The same for as long as the cause lasts. */
  readonly id: string;
  readonly level: Level;
  readonly text: string;
  readonly remedy?: string;
  readonly link?: string;
}

export interface IncomingStatus {
  readonly port: number;
  /** Where remote hosts reach it, once mapped. */
  readonly external?: string;
  readonly reason?: string;
}

export interface HelperStatus {
  /** `unsupported`: this system has no helper, or the trial needs none. */
  readonly state: 'root' | 'helper' | 'none' | 'unsupported';
  /** What `plait setup` would add. */
  readonly wouldAdd?: string;
}

export interface EncryptionStatus {
  readonly setting: Settings['encryption'];
  /** The laptop has keys from a converter. */
  readonly available: boolean;
  /**
   * What is protected now.
   * - `all`: all traffic, but for the exceptions.
   * - `proxy`: the same for applications that use the proxy.
   * - `blocking`: encryption is required and cannot be had, so nothing is carried.
   * - `some`: only what goes by the UDP transport.
   */
  readonly state: 'all' | 'proxy' | 'blocking' | 'some' | 'none';
  readonly text: string;
}

export interface Status {
  /** Of the running Plait. */
  readonly version: string;
  /** What runs the agent. The desktop app starts, stops and restarts its own. */
  readonly runBy: 'command' | 'app';
  /** What to type in a terminal to run this Plait, if that is not `plait`. */
  readonly command?: string;
  /** Milliseconds since 1970. */
  readonly time: number;
  readonly startedAt: number;
  /** The links are emulated. */
  readonly trial: boolean;
  /** The whole in one word. `single`: through a converter, on one link. */
  readonly state: 'bonded' | 'single' | 'direct' | 'offline' | 'paused';
  readonly mode: Mode;
  readonly paused?: { readonly by: 'user' | 'vpn'; readonly reason: string };
  /** Where the proxy listens, as address and port. */
  readonly proxy: { readonly address: string; readonly pacUrl: string; readonly needsPassword: boolean };
  /** Whether capture is working now. */
  readonly capture: boolean;
  /** Absent from an agent of version 0.1. */
  readonly encryption?: EncryptionStatus;
  readonly helper: HelperStatus;
  readonly links: readonly LinkStatus[];
  readonly converters: readonly ConverterStatus[];
  /** Counts them all, also when `connections` was left out. */
  readonly connectionCount: number;
  readonly connections: readonly ConnectionStatus[];
  /** UDP that has passed in the last ten seconds. Empty when `connections` is not asked for. */
  readonly flows?: readonly FlowStatus[];
  readonly incoming: readonly IncomingStatus[];
  readonly notices: readonly Notice[];
  readonly locked: readonly SettingOrigin[];
  readonly enrolment?: EnrolmentStatus;
  /** The trial's built-in download. */
  readonly testUrl?: string;
  readonly counters: Readonly<Record<string, number>>;
}

export interface AgentEvent {
  /** Counts up from 1. */
  readonly id: number;
  readonly time: number;
  readonly level: Level;
  readonly kind: 'agent' | 'link' | 'failover' | 'cap' | 'portal' | 'converter' | 'network' | 'settings' | 'enrolment';
  readonly text: string;
  readonly link?: string;
}

export interface Finding {
  /** What was tested: a link's name, a converter's, or a part of the agent. */
  readonly subject: string;
  readonly result: 'ok' | 'warning' | 'failed' | 'skipped';
  readonly text: string;
  readonly remedy?: string;
}

/** A test call, which the converter echoes. */
export interface CallResult {
  readonly sent: number;
  readonly lost: number;
  /** Datagrams, in both directions, that only a second link delivered. */
  readonly saved: number;
  /** The median, and the longest wait for the next echo. Absent if none came. */
  readonly rttMs?: number;
  readonly longestGapMs?: number;
  /** Whether a datagram too large for one packet came back whole. */
  readonly largePassed: boolean;
  readonly paths: readonly FlowPathStatus[];
}

export interface SpeedResult {
  /** Absent for the bond of all links. */
  readonly link?: string;
  readonly downMbps?: number;
  readonly rttMs?: number;
  readonly bytes: number;
  /** Why there is no figure. */
  readonly error?: string;
}
