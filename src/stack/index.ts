// The library's entry point: the TCP and MPTCP stack, with no I/O in it. See docs/library.md.
export { ALGORITHMS } from '../congestion/algorithms.ts';
export type { ConnectionOptions, ConnectOptions } from '../mptcp/options.ts';
export type { ManagedSubflow, PathManager, PathPlan, Route } from '../mptcp/paths/path-manager.ts';
export type { Scheduler, SendQueue } from '../mptcp/send/scheduler.ts';
export type { SendingSubflow } from '../mptcp/send/sending-subflow.ts';
export type { Failure, Interference, PathObserver, Stream, StreamHandlers, SubflowStats } from '../mptcp/stream.ts';
export type { Endpoint } from '../packet/address.ts';
export { type Burst, HEADROOM, segmentBurst } from '../packet/burst.ts';
export type { Link, Path } from '../tcp/link.ts';
export type { IncomingSyn, Listener, ListenOptions, Stack, StackOptions, SynVerdict } from './api.ts';
export { bridge } from './bridge.ts';
export { describeCounter } from './counters.ts';
export { createStack } from './create.ts';
export { toDuplex } from './duplex.ts';
export { splice } from './splice.ts';
