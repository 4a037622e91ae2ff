// The converter's end of one management connection, once TLS is up.
import type { TLSSocket } from 'node:tls';
import { messageOf } from '../host/text.ts';
import { type Device, ManagementError, type ManagementLog, type PublicAddresses } from './api.ts';
import type { Authority } from './authority.ts';
import { CERTIFICATE_LIFE_MS, RENEW_AFTER_MS } from './certificates.ts';
import { frame, MAX_CONVERTER_MESSAGE, MAX_DEVICE_MESSAGE, readMessages } from './framing.ts';
import { type ConverterMessage, type DeviceMessage, deviceMessageSchema, type Refusal } from './messages.ts';
import type { Registry, Report } from './registry.ts';
import type { Roster } from './roster.ts';
import { SILENCE_LIMIT_MS } from './timing.ts';
import { exportDeviceSecret, isKeyProved } from './tls.ts';

export const MAX_MESSAGES_PER_MINUTE = 600;
const MAX_UNSENT_BYTES = 4 * MAX_CONVERTER_MESSAGE;
/** How long a peer has to read the final message. */
const LINGER_MS = 5000;

export interface SessionContext {
  readonly registry: Registry;
  readonly roster: Roster;
  readonly authority: Authority;
  readonly log: ManagementLog;
  readonly now: () => number;
  addresses(): PublicAddresses;
  /** What devices are told, if the converter takes encrypted tunnels. */
  readonly sessionKey: string | undefined;
  requiresTcpAo(): boolean;
  count(counter: 'enrolments' | 'renewals' | 'refusals'): void;
}

/** Answers a connection with no certificate: it may look at an invitation, and redeem it. */
export async function serveStranger(
  socket: TLSSocket,
  address: string,
  context: SessionContext,
  onInvited: () => void,
): Promise<void> {
  const { authority } = context;
  for await (const request of messagesOf(socket)) {
    let answer: ConverterMessage | Refusal = 'unknown';
    if (request.type === 'preview') {
      answer = authority.preview(request, context.addresses());
    } else if (request.type === 'enrol' && isKeyProved(socket, request)) {
      answer = await authority.enrol(request, exportDeviceSecret(socket, request.id), context.addresses());
    }
    if (typeof answer === 'string') return refuse(socket, answer, context);
    onInvited();
    if (answer.type === 'enrolled') {
      answer.sessionKey = context.sessionKey;
      context.count('enrolments');
      context.log.info(`Enrolled "${answer.device}" from ${address}.`);
    }
    return finish(socket, answer);
  }
}

export function refuse(socket: TLSSocket, reason: Refusal, context: SessionContext): void {
  context.count('refusals');
  finish(socket, { type: 'refused', reason });
}

export class DeviceSession {
  private report: Report | undefined;
  private policySent = 0;
  private minute = { start: 0, messages: 0 };
  private superseded = false;

  constructor(
    private readonly socket: TLSSocket,
    readonly device: Device,
    private expires: number,
    private readonly connection: { readonly address: string; readonly resetProof: boolean },
    private readonly context: SessionContext,
  ) {}

  /** `onStart` comes with the first message: a device may finish several handshakes and speak on only one. */
  async run(onStart: () => void): Promise<void> {
    const { registry, roster, now } = this.context;
    const silence = setTimeout(() => this.socket.destroy(), SILENCE_LIMIT_MS).unref();
    try {
      let started = false;
      for await (const message of messagesOf(this.socket)) {
        silence.refresh();
        this.checkRate();
        if (roster.isRevoked(this.device.id)) this.dismiss('revoked');
        if (this.expires <= now()) this.dismiss('expired');
        // `plait leave` may have only an ordinary socket.
        if (!this.connection.resetProof && message.type !== 'leave' && this.context.requiresTcpAo())
          this.dismiss('unprotected');
        if (this.socket.writableEnded) break;
        if (!started) {
          started = true;
          onStart();
          registry.invitations.remove(this.device.id);
          this.sendAddresses();
        }
        await this.handle(message);
      }
    } finally {
      clearTimeout(silence);
      // The device may have moved to another node, whose report is then the later one.
      if (this.report && !this.superseded && registry.reports.read(this.device.id)?.at === this.report.at) {
        await this.record({ ...this.report, at: now(), connected: false });
      }
    }
  }

  sendAddresses(): void {
    this.send({ type: 'addresses', addresses: this.context.addresses() });
  }

  /** Sends the latest policy, once, to a device that has reported an earlier one. */
  sendPolicy(): void {
    const { policy } = this.context.roster;
    if (!this.report || !policy || policy.number <= Math.max(this.report.policy, this.policySent)) return;
    this.policySent = policy.number;
    this.send({ type: 'policy', policy: policy.signed });
  }

  dismiss(reason: Refusal): void {
    refuse(this.socket, reason, this.context);
  }

  /** The device has connected again, so it has given this connection up. */
  supersede(): void {
    this.superseded = true;
    this.socket.destroy();
  }

  private async handle(message: DeviceMessage): Promise<void> {
    const { authority, now, log } = this.context;
    if (message.type === 'report') {
      const { policy, refusal, warnings } = message;
      if (refusal && refusal !== this.report?.refusal) log.warn(`"${this.device.name}" says: ${refusal}`);
      this.report = { at: now(), connected: true, address: this.connection.address, policy, refusal, warnings };
      this.sendPolicy();
      this.send({ type: 'state', time: now(), renew: this.isDueForRenewal(), sessionKey: this.context.sessionKey });
      await this.record(this.report);
    } else if (message.type === 'renew' && isKeyProved(this.socket, message)) {
      const certificate = await authority.renew(this.device, message.publicKey);
      this.expires = now() + CERTIFICATE_LIFE_MS;
      this.context.count('renewals');
      this.send({ type: 'renewed', certificate });
    } else if (message.type === 'leave') {
      await authority.release(this.device);
    } else {
      throw new ManagementError(`it sent "${message.type}" out of turn`);
    }
  }

  private isDueForRenewal(): boolean {
    return this.context.now() >= this.expires - CERTIFICATE_LIFE_MS + RENEW_AFTER_MS;
  }

  private checkRate(): void {
    const now = performance.now();
    if (now - this.minute.start > 60_000) this.minute = { start: now, messages: 0 };
    if (++this.minute.messages > MAX_MESSAGES_PER_MINUTE) throw new ManagementError('it sent too many messages');
  }

  /** A full disk must not keep a policy from its devices. */
  private async record(report: Report): Promise<void> {
    await this.context.registry.reports.write(this.device.id, report).catch((error: unknown) => {
      this.context.log.warn(`The state of "${this.device.name}" was not recorded: ${messageOf(error)}`);
    });
  }

  private send(message: ConverterMessage): void {
    if (this.socket.writableLength > MAX_UNSENT_BYTES) this.socket.destroy();
    else if (this.socket.writable) this.socket.write(frame(message));
  }
}

/** Leaving the loop leaves the socket open, so that what was written still goes out. */
function messagesOf(socket: TLSSocket): AsyncIterable<DeviceMessage> {
  return readMessages(socket.iterator({ destroyOnReturn: false }), deviceMessageSchema, MAX_DEVICE_MESSAGE);
}

function finish(socket: TLSSocket, message: ConverterMessage): void {
  if (!socket.writable) return;
  const linger = setTimeout(() => socket.destroy(), LINGER_MS).unref();
  socket.once('close', () => clearTimeout(linger)).end(frame(message));
}
