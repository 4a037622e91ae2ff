// What the model-based algorithms have in common: a window and a pace that are multiples of what was measured.
import type { AckSample, CongestionController, SubflowStart } from './controller.ts';
import { PathModel } from './path-model.ts';
import { INITIAL_SEGMENTS } from './window.ts';

export const STARTUP_GAIN = 2.77;
/** A warm start is a guess, so until the first acknowledgment it goes little beyond what it was told. */
const WARM_GAIN = 1.25;
const MIN_SEGMENTS = 4;
/** Startup ends when the rate has not grown by this factor in so many rounds. */
const STARTUP_GROWTH = 1.25;
const STARTUP_ROUNDS = 3;
/** The round that a timeout ends, and the one in which the pipe fills again. */
const ROUNDS_AFTER_TIMEOUT = 2;

export abstract class ModelController implements CongestionController {
  window: number;
  segmentSize: number;
  protected readonly model: PathModel;
  protected gain: number;
  private plateauRate = 0;
  private plateauRounds = 0;
  private windowBeforeTimeout = 0;

  constructor(start: SubflowStart) {
    this.segmentSize = start.segmentSize;
    this.model = new PathModel(start);
    const warmRate = start.warm?.bandwidth ?? 0;
    const coldRate = (INITIAL_SEGMENTS * start.segmentSize) / this.model.minRtt;
    this.window = Math.max(INITIAL_SEGMENTS * start.segmentSize, WARM_GAIN * warmRate * this.model.minRtt);
    this.gain = Math.max(WARM_GAIN * warmRate, STARTUP_GAIN * coldRate) / this.model.rate;
  }

  get bandwidth(): number {
    return this.model.rate;
  }

  get pacingRate(): number {
    return this.gain * this.model.rate;
  }

  /** Sets `gain`, and returns the window to aim for. */
  protected abstract steer(sample: AckSample, roundEnded: boolean): number;

  abstract onSend(now: number, bytes: number, inFlight: number, starved: boolean): void;

  abstract onCongestion(now: number, signal: 'loss' | 'ecn', inFlight: number): void;

  onAck(sample: AckSample): void {
    const target = this.steer(sample, this.model.update(sample));
    this.window = Math.max(MIN_SEGMENTS * this.segmentSize, Math.min(target, this.window + sample.ackedBytes));
    // The path has answered, so the pace is enough of a bound again.
    if (this.windowBeforeTimeout > 0) this.onUndo();
  }

  onRecovered(): void {
    this.onUndo();
  }

  onTimeout(_now: number): void {
    this.windowBeforeTimeout = Math.max(this.windowBeforeTimeout, this.window);
    this.window = this.segmentSize;
    this.model.distrust(ROUNDS_AFTER_TIMEOUT);
  }

  onUndo(): void {
    this.window = Math.max(this.window, this.windowBeforeTimeout);
    this.windowBeforeTimeout = 0;
  }

  close(): void {}

  /** To be asked once a round, during startup. */
  protected stoppedGrowing(): boolean {
    const { model } = this;
    if (model.lastRound.appLimited) return false;
    // The first round's samples span the idle time before it, so they would understate a warm start.
    if (model.rounds > 2) model.assumedRate = 0;
    if (model.maxRate.value < this.plateauRate * STARTUP_GROWTH) return ++this.plateauRounds >= STARTUP_ROUNDS;
    this.plateauRate = model.maxRate.value;
    this.plateauRounds = 0;
    return false;
  }
}
