/** Starts the headless agent when its user logs in. The desktop app has Electron do the same for itself. */
export interface LoginItem {
  isSet(): Promise<boolean>;
  /** `command` is a program's full path and its arguments. It takes effect at the next login. */
  set(command: readonly string[], environment: Readonly<Record<string, string>>): Promise<void>;
  remove(): Promise<void>;
  /** Where the system can also run the item now, and start it again after a crash. */
  readonly supervisor?: Supervisor;
}

export interface Supervisor {
  start(): void;
  stop(): void;
  hasEnded(): boolean;
}
