// What the commands on a converter's host can ask of it, through its control socket.
import { z } from 'zod';
import { method } from '../control/rpc.ts';

export interface ConverterConnection {
  /** A device's name, or an address. */
  readonly client: string;
  readonly direction: 'outgoing' | 'incoming';
  /** The server, or the remote host. */
  readonly destination: string;
  readonly protocol: string;
  readonly subflows: readonly { remote: string; state: string; rttMs: number; bytesIn: number; bytesOut: number }[];
}

export interface ConverterStatus {
  readonly role: 'converter';
  readonly state: 'serving' | 'draining';
  readonly uptimeSeconds: number;
  readonly listen: readonly string[];
  readonly clients: number;
  readonly openConnections: number;
  readonly pendingRequests: number;
  readonly udpMappings?: number;
  /** Absent without `management`. */
  readonly devices?: { readonly enrolled: number; readonly connected: number };
  /** The last few addresses that asked with no enrolment, and are not in `clients.allow`. */
  readonly unserved: readonly { address: string; secondsAgo: number }[];
  readonly mappings: readonly { client: string; port: number; external: string }[];
  /** The oldest `MAX_LISTED_CONNECTIONS`. */
  readonly connections: readonly ConverterConnection[];
  /** Those of the relay, and of the other parts after a prefix such as `stack.`. */
  readonly counters: Readonly<Record<string, number>>;
}

/** Listing takes time from the packets. */
export const MAX_LISTED_CONNECTIONS = 1000;

export const converterApi = {
  status: method(z.object({})).returns<ConverterStatus>(),
  /** Answers with the settings that changed but need a restart. */
  reload: method(z.object({})).returns<{ needRestart: string[] }>(),
  drain: method(z.object({ seconds: z.int().min(0).max(604_800) })).returns<{ openConnections: number }>(),
};

export type ConverterApi = typeof converterApi;
