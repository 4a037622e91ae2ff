#!/usr/bin/env node
// The `plait` command. Exit status: 0 done, 1 failed, 2 bad usage or bad configuration.
import { CommanderError } from 'commander';
import { messageOf, printable } from '../host/text.ts';
import { createProgram } from './program.ts';

/** Time for the error to be written out. */
const FAILURE_EXIT_MS = 1000;

// A reader such as `head` may leave early, and an agent must outlive its terminal.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

try {
  await createProgram().parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    // It has printed its own message.
    process.exitCode = error.exitCode === 0 ? 0 : 2;
  } else {
    console.error(messageOf(error).split('\n').map(printable).join('\n'));
    process.exitCode = error instanceof Error && 'exitCode' in error && error.exitCode === 2 ? 2 : 1;
    // Whatever a failed start has left open must not keep the process from being started again.
    setTimeout(() => process.exit(), FAILURE_EXIT_MS).unref();
  }
}
