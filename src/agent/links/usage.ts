// Each link's data, by calendar day, and the caps on it.
import { join } from 'node:path';
import { z } from 'zod';
import type { Caps } from '../../config/settings.ts';
import { Store } from '../../host/store.ts';
import { messageOf } from '../../host/text.ts';
import type { Context } from '../context.ts';
import type { Uplink } from './uplink.ts';

/** Covers a month from any reset day. */
const DAYS_KEPT = 32;
const DAY_MS = 86_400_000;
/** A crash loses no more than this of a link that costs money or has a cap, besides what is being written. */
const SAVE_AFTER_BYTES = 250_000;
const MIN_SAVE_INTERVAL_MS = 500;
const MAX_SAVE_INTERVAL_MS = 30_000;

const schema = z.array(z.object({ link: z.string(), day: z.iso.date(), bytes: z.number().min(0) }));
type Days = z.output<typeof schema>;
export type UsageStore = Pick<Store<Days>, 'readOrSetAside' | 'save'>;

export type Period = 'daily' | 'monthly';

export interface CapState {
  readonly period: Period;
  readonly used: number;
  readonly cap: number;
}

export function usageStore(stateDirectory: string): UsageStore {
  return new Store({ file: join(stateDirectory, 'usage.json'), version: 1, schema });
}

export class Usage {
  private days: Days;
  private readonly counted = new WeakMap<Uplink, number>();
  private unsavedBytes = 0;
  private savedAt = -Infinity;
  private saveDueAt = Infinity;
  private cancelSave: (() => void) | undefined;
  private saving: Promise<void> = Promise.resolve();
  private failing = false;

  constructor(
    private readonly context: Context,
    private readonly store: UsageStore,
  ) {
    this.days = store.readOrSetAside((message) => context.events.add('warning', 'cap', message)) ?? [];
  }

  /** Books what the link has carried since the last call, and returns how much that was. */
  record(link: Uplink): number {
    link.readMeters();
    const total = link.bytesIn + link.bytesOut;
    const bytes = total - (this.counted.get(link) ?? 0);
    if (bytes === 0) return 0;
    this.counted.set(link, total);
    const day = dayOf(new Date(this.context.date()));
    const entry = this.days.find((known) => known.link === link.name && known.day === day);
    if (entry) entry.bytes += bytes;
    else this.days.push({ link: link.name, day, bytes });
    if (link.metered || link.settings.caps) this.unsavedBytes += bytes;
    this.saveSoon();
    return bytes;
  }

  of({ name, settings }: Uplink): { day: number; month: number } {
    const now = new Date(this.context.date());
    const today = dayOf(now);
    const since = (first: string): number =>
      this.days.reduce(
        (sum, { link, day, bytes }) => sum + (link === name && day >= first && day <= today ? bytes : 0),
        0,
      );
    return { day: since(today), month: since(dayOf(monthStart(now, settings.caps?.resetDay ?? 1))) };
  }

  /** The cap that is nearest to being used up, or the longer one if both are. */
  nearestCap(link: Uplink): CapState | undefined {
    const { daily, monthly }: Partial<Caps> = link.settings.caps ?? {};
    if (daily === undefined && monthly === undefined) return undefined;
    const { day, month } = this.of(link);
    const states: CapState[] = [];
    if (monthly !== undefined) states.push({ period: 'monthly', used: month, cap: monthly });
    if (daily !== undefined) states.push({ period: 'daily', used: day, cap: daily });
    return states.sort((a, b) => shareOf(b) - shareOf(a))[0];
  }

  /** Resolves once all that was recorded is on the disk. */
  flush(): Promise<void> {
    if (this.saveDueAt < Infinity) this.save();
    return this.saving;
  }

  private saveSoon(): void {
    const { stack } = this.context;
    const now = stack.now();
    const urgent = this.unsavedBytes >= SAVE_AFTER_BYTES;
    const dueAt = urgent ? Math.max(now, this.savedAt + MIN_SAVE_INTERVAL_MS) : now + MAX_SAVE_INTERVAL_MS;
    if (dueAt >= this.saveDueAt) return;
    this.cancelSave?.();
    this.saveDueAt = dueAt;
    this.cancelSave = stack.schedule(dueAt - now, () => this.save());
  }

  private save(): void {
    const { stack, events } = this.context;
    this.cancelSave?.();
    this.saveDueAt = Infinity;
    this.savedAt = stack.now();
    this.unsavedBytes = 0;
    // By count as well as by age, so that a clock that jumps ahead for a while erases nothing.
    const recent = [...new Set(this.days.map(({ day }) => day))].sort().slice(-DAYS_KEPT);
    const oldest = dayOf(new Date(this.context.date() - DAYS_KEPT * DAY_MS));
    this.days = this.days.filter(({ day }) => day >= oldest || recent.includes(day));
    this.saving = this.store.save(this.days).then(
      () => void (this.failing = false),
      (error: unknown) => {
        if (!this.failing) events.add('warning', 'cap', `Data usage cannot be saved: ${messageOf(error)}`);
        this.failing = true;
      },
    );
  }
}

/** From 0 to 1. */
export function shareOf({ used, cap }: CapState): number {
  return used >= cap ? 1 : used / cap;
}

/** The last reset day, today included. A month too short for it uses its last day. */
export function monthStart(now: Date, resetDay: number): Date {
  const resetIn = (month: number): Date => {
    const length = new Date(now.getFullYear(), month + 1, 0).getDate();
    return new Date(now.getFullYear(), month, Math.min(resetDay, length));
  };
  const thisMonth = resetIn(now.getMonth());
  return thisMonth.getDate() <= now.getDate() ? thisMonth : resetIn(now.getMonth() - 1);
}

/** In local time, as a carrier counts. */
function dayOf(date: Date): string {
  const pad = (value: number): string => String(value).padStart(2, '0');
  return `${date.getFullYear()}-${pad(date.getMonth() + 1)}-${pad(date.getDate())}`;
}
