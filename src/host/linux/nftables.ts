// nftables tables that belong to this process: `nft flush ruleset` spares them, and they vanish when it dies.
import { readdirSync } from 'node:fs';
import koffi from 'koffi';
import { AF_NETLINK, libc, socketOption } from './libc.ts';

const SO_PROTOCOL = 38;
const SO_DOMAIN = 39;
const NETLINK_NETFILTER = 12;
const FIOCLEX = 0x5451;

interface Library {
  create(flags: number): unknown;
  free(context: unknown): void;
  bufferOutput(context: unknown): number;
  bufferErrors(context: unknown): number;
  errors(context: unknown): string;
  setDryRun(context: unknown, dry: boolean): void;
  run(context: unknown, commands: string): number;
}

let loaded: Library | undefined;

function loadLibrary(): Library {
  try {
    const library = koffi.load('libnftables.so.1');
    return {
      create: library.func('void *nft_ctx_new(uint32_t)'),
      free: library.func('void nft_ctx_free(void *)'),
      bufferOutput: library.func('int nft_ctx_buffer_output(void *)'),
      bufferErrors: library.func('int nft_ctx_buffer_error(void *)'),
      errors: library.func('const char *nft_ctx_get_error_buffer(void *)'),
      setDryRun: library.func('void nft_ctx_set_dry_run(void *, bool)'),
      run: library.func('int nft_run_cmd_from_buffer(void *, const char *)'),
    };
  } catch (cause) {
    throw new Error('Cannot load libnftables. Install the nftables package, version 1.0 or later.', { cause });
  }
}

/** libnftables lets children inherit its socket, and a child that outlived us would keep the tables in force. */
function keepSocketFromChildren(): void {
  for (const fd of readdirSync('/proc/self/fd').map(Number)) {
    if (socketOption(fd, SO_DOMAIN)?.readInt32LE() !== AF_NETLINK) continue;
    if (socketOption(fd, SO_PROTOCOL)?.readInt32LE() === NETLINK_NETFILTER) libc.ioctlValue(fd, FIOCLEX, 0);
  }
}

/** Tables are named with their family, as in `netdev plait_x`. */
export class OwnedTables {
  private readonly library = (loaded ??= loadLibrary());
  private context = this.library.create(0);
  private applied: ReadonlyMap<string, string> = new Map();

  constructor() {
    this.library.bufferOutput(this.context);
    this.library.bufferErrors(this.context);
    keepSocketFromChildren();
  }

  /** Takes a name that one process at a time can hold, as an empty table. False if another holds it. */
  claim(table: string): boolean {
    const failure = this.attempt(`create table ${table} { flags owner; }`);
    if (failure && !/File exists|not permitted/.test(failure)) throw refusal(failure);
    return !failure;
  }

  release(table: string): void {
    this.run(`delete table ${table}`);
  }

  /**
   * Makes these the tables, claims aside, in one transaction. A table that changes keeps its sets' contents and
   * its chains hooked, so that no packet slips past meanwhile: a chain's name must always stand for the same hook.
   */
  apply(tables: ReadonlyMap<string, string>): void {
    const commands = [...this.applied.keys()].filter((name) => !tables.has(name)).map((name) => `delete table ${name}`);
    for (const [name, chains] of tables) {
      if (this.applied.get(name) === chains) continue;
      if (this.applied.has(name)) commands.push(`flush table ${name}`);
      commands.push(`table ${name} {\nflags owner\n${chains}\n}`);
    }
    if (commands.length > 0) this.run(commands.join('\n'));
    for (const [name, chains] of tables) {
      const kept = chainNames(chains);
      const spent = chainNames(this.applied.get(name) ?? '').filter((chain) => !kept.includes(chain));
      // They are empty by now, and some kernels have removed them with their devices.
      for (const chain of spent) this.attempt(`delete chain ${name} ${chain}`);
    }
    this.applied = tables;
  }

  /** Whether the library and the kernel would take such a table. */
  accepts(table: string, content: string): boolean {
    this.library.setDryRun(this.context, true);
    const failure = this.attempt(`table ${table} {\n${content}\n}`);
    this.library.setDryRun(this.context, false);
    return !failure;
  }

  close(): void {
    if (this.context) this.library.free(this.context);
    this.context = undefined;
  }

  private run(commands: string): void {
    const failure = this.attempt(commands);
    if (failure) throw refusal(failure);
  }

  private attempt(commands: string): string | undefined {
    if (!this.context) return 'the tables are closed';
    if (this.library.run(this.context, `${commands}\n`) === 0) return undefined;
    return this.library.errors(this.context).split('\n').slice(0, 2).join(': ') || 'no reason given';
  }
}

function chainNames(table: string): string[] {
  return Array.from(table.matchAll(/^chain (\w+)/gm), ([, name]) => name!);
}

function refusal(failure: string): Error {
  return new Error(`nftables refused Plait's rules (it needs Linux 5.13 or later): ${failure}`);
}
