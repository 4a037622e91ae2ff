// Once capture has ended, nothing can send its applications a reset, and one that only reads would wait for ever.
// So the kernel is told to abort their sockets. One that has had the end of its stream is left to read it.
import { spawn, spawnSync } from 'node:child_process';
import { CAPTURE_ADDRESSES } from './capture-rules.ts';

const STATES = 'state syn-sent state established state fin-wait-1 state fin-wait-2';
const ABORT = `exec ss --kill --tcp --numeric ${STATES} 'src ${CAPTURE_ADDRESSES[4]} or src [${CAPTURE_ADDRESSES[6]}]'`;
const env = { PATH: '/usr/sbin:/usr/bin:/sbin:/bin' };
const TIMEOUT_MS = 2000;

export function abortCapturedSockets(): void {
  spawnSync('/bin/sh', ['-c', ABORT], { env, stdio: 'ignore', timeout: TIMEOUT_MS });
}

/** Posts a shell that aborts them if this process is killed. The result dismisses it. */
export function guardCapturedSockets(): () => void {
  const guard = spawn('/bin/sh', ['-c', `read -r _ || ${ABORT}`], {
    env,
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  guard.on('error', () => {}).unref();
  guard.stdin.on('error', () => {});
  return () => void guard.stdin.end('\n');
}
