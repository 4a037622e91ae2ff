// Log files that rotate. One event is one line, whatever its text holds.
import { once } from 'node:events';
import { appendFileSync, close, open, write } from 'node:fs';
import { EOL } from 'node:os';
import { basename, dirname, join } from 'node:path';
import winston from 'winston';
import { makePrivateDirectory } from './private-directory.ts';
import { codeOf, isDiskFault, messageOf, printable } from './text.ts';

export type LogLevel = 'error' | 'warn' | 'info' | 'debug';
export type LogFields = Readonly<Record<string, unknown>>;

/** What the rest of the program needs of a log. Never pass it a secret. */
export type Log = Record<LogLevel, (message: string, fields?: LogFields) => void>;

export interface LogFile extends Log {
  /** The newest file. Older ones have a number before `.log`. */
  readonly file: string;
  setLevel(level: LogLevel): void;
  /** Writes out what is pending. Later lines are dropped. */
  close(): Promise<void>;
}

export interface LogOptions {
  readonly directory: string;
  /** The file's name without `.log`. */
  readonly name: string;
  readonly level?: LogLevel;
  /** Also writes lines of this level and above to standard error. */
  readonly console?: LogLevel;
  readonly maxFileBytes?: number;
  readonly maxFiles?: number;
  /** For a busy log with no console: lines wait this long, to be written together. */
  readonly batchMs?: number;
}

const MAX_FILE_BYTES = 5_000_000;
const MAX_FILES = 4;
const MAX_LINE_LENGTH = 4096;
/** Lines, or batches of them, that may wait for a slow disk. Further ones are dropped. */
const MAX_PENDING_LINES = 10_000;
const CLOSE_TIMEOUT_MS = 500;

export function openLog(options: LogOptions): LogFile {
  const file = join(options.directory, `${options.name}.log`);
  const toFile = canCreate(file)
    ? new winston.transports.File({
        filename: file,
        maxsize: options.maxFileBytes ?? MAX_FILE_BYTES,
        maxFiles: options.maxFiles ?? MAX_FILES,
        tailable: true,
        options: { flags: 'a', mode: 0o600, fs: { open, close, write: writeOrDrop } },
      })
    : new winston.transports.Console({ silent: true });
  const logger = winston.createLogger({
    level: options.level ?? 'info',
    format: winston.format.printf(({ message }) => String(message)),
    transports: [toFile],
  });
  if (options.console) {
    const stderrLevels = ['error', 'warn', 'info', 'debug'];
    logger.add(new winston.transports.Console({ level: options.console, stderrLevels }));
  }
  // A full disk must not stop the traffic.
  logger.on('error', () => {});

  let closed = false;
  let batch: string[] = [];
  const writeBatch = (): void => {
    if (batch.length > 0) logger.log({ level: logger.level, message: batch.join(EOL) });
    batch = [];
  };
  const writer =
    (level: LogLevel) =>
    (message: string, fields?: LogFields): void => {
      if (closed || !logger.isLevelEnabled(level) || logger.writableLength > MAX_PENDING_LINES) return;
      const line = formatLine(level, message, fields);
      if (!options.batchMs) logger.log({ level, message: line });
      else if (batch.push(line) === 1) setTimeout(writeBatch, options.batchMs).unref();
    };
  return {
    file,
    error: writer('error'),
    warn: writer('warn'),
    info: writer('info'),
    debug: writer('debug'),
    setLevel(level: LogLevel): void {
      logger.level = level;
    },
    async close(): Promise<void> {
      if (closed) return;
      closed = true;
      writeBatch();
      const finished = once(toFile, 'finish', { signal: AbortSignal.timeout(CLOSE_TIMEOUT_MS) });
      logger.end();
      await finished.catch(() => {});
    },
  };
}

/** Writes at once, for a process that is about to end. */
export function logCrash(file: string, error: Error): void {
  try {
    appendFileSync(file, formatLine('error', `Plait has crashed. ${error.stack ?? messageOf(error)}`) + EOL);
  } catch {
    // Standard error still gets it.
  }
}

/** The log is the first thing that a start writes, so this is where a bad home shows. A bad disk only costs the log. */
function canCreate(file: string): boolean {
  const directory = dirname(file);
  try {
    makePrivateDirectory(directory);
    appendFileSync(file, '', { mode: 0o600 });
    return true;
  } catch (error) {
    const problem = `Plait cannot write to ${directory} (${codeOf(error)}).`;
    if (!isDiskFault(error)) throw new Error(`${problem} Set PLAIT_HOME to a directory of your own.`, { cause: error });
    console.error(`${problem} It runs without ${basename(file)}.`);
    return false;
  }
}

/** A stream ends at its first error. This one loses lines while the disk is full, and goes on when there is room. */
function writeOrDrop(
  fd: number,
  bytes: Buffer,
  offset: number,
  length: number,
  position: number | undefined,
  done: (error: null, written: number) => void,
): void {
  write(fd, bytes, offset, length, position, (error, written) => done(null, error ? length : written));
}

function formatLine(level: LogLevel, message: string, fields: LogFields = {}): string {
  let text = message;
  for (const [name, value] of Object.entries(fields)) {
    if (value !== undefined) text += ` ${name}=${formatValue(value)}`;
  }
  return `${new Date().toISOString()} ${level.padEnd(5)} ${printable(text.slice(0, MAX_LINE_LENGTH))}`;
}

function formatValue(value: unknown): string {
  if (typeof value === 'bigint') return value.toString();
  return JSON.stringify(value instanceof Error ? messageOf(value) : value);
}
