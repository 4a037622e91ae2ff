// The library's entry point: the TCP and MPTCP stack, and its adapters to Node's streams. See docs/library.md.
export { ALGORITHMS } from './congestion/algorithms.ts';
export type { ConnectionOptions, ConnectOptions } from './mptcp/options.ts';
export type { ManagedSubflow, PathManager, PathPlan, Route } from './mptcp/paths/path-manager.ts';
export type { Scheduler, SendQueue } from './mptcp/send/scheduler.ts';
export type { SendingSubflow } from './mptcp/send/sending-subflow.ts';
export type { Failure, Interference, PathObserver, Stream, StreamHandlers, SubflowStats } from './mptcp/stream.ts';
export type { Endpoint } from './packet/address.ts';
export { type Burst, HEADROOM, segmentBurst } from './packet/burst.ts';
export type { IncomingSyn, Listener, ListenOptions, Stack, StackOptions, SynVerdict } from './stack/api.ts';
export { describeCounter } from './stack/counters.ts';
export { createStack } from './stack/create.ts';
export { splice } from './stack/splice.ts';
export { bridge } from './streams/bridge.ts';
export { toDuplex } from './streams/duplex.ts';
export type { Link, Path } from './tcp/link.ts';
