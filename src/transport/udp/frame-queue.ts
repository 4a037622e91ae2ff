// Lays frames end to end as datagrams, so that those of one size leave as one train.
import { MAX_DATAGRAMS, MAX_TRAIN, type TrainSink } from './segmenter.ts';
import { firstByte, HEADER_LENGTH, type Type } from './wire.ts';

/** Tunnels that may have frames queued at once. One more sends the train that has waited longest. */
const MAX_QUEUES = 8;

const spare: Buffer[] = [];
const busy = new Set<FrameQueue>();

export class FrameQueue {
  private bytes: Buffer | undefined;
  private length = 0;
  private datagramSize = 0;
  private trafficClass = 0;

  constructor(
    private readonly type: Type,
    private readonly sink: Pick<TrainSink, 'id' | 'sendTrain'>,
  ) {}

  /** Drops a frame that is empty or larger than `room`. */
  add(room: number, head: Uint8Array, payload: Uint8Array | undefined, trafficClass: number): void {
    const frameLength = head.length + (payload?.length ?? 0);
    if (frameLength === 0 || frameLength > room) return;
    const size = HEADER_LENGTH + frameLength;
    if (!this.takes(size, trafficClass)) this.flush();
    const bytes = this.bytes ?? this.begin(size, trafficClass);
    bytes[this.length] = firstByte(this.type);
    bytes.set(this.sink.id, this.length + 1);
    bytes.set(head, this.length + HEADER_LENGTH);
    if (payload) bytes.set(payload, this.length + HEADER_LENGTH + head.length);
    this.length += size;
  }

  /** False if nothing was queued. */
  flush(): boolean {
    const { bytes, length, datagramSize, trafficClass } = this;
    if (!bytes) return false;
    this.bytes = undefined;
    busy.delete(this);
    this.sink.sendTrain({ bytes, length, datagramSize, trafficClass });
    spare.push(bytes);
    return true;
  }

  /** Only a train's last datagram may be shorter than its first. */
  private takes(size: number, trafficClass: number): boolean {
    const { length, datagramSize } = this;
    if (size > datagramSize || length % datagramSize !== 0 || trafficClass !== this.trafficClass) return false;
    return length + size <= MAX_TRAIN && length < MAX_DATAGRAMS * datagramSize;
  }

  private begin(datagramSize: number, trafficClass: number): Buffer {
    if (busy.size >= MAX_QUEUES) busy.values().next().value!.flush();
    busy.add(this);
    this.length = 0;
    this.datagramSize = datagramSize;
    this.trafficClass = trafficClass;
    return (this.bytes = spare.pop() ?? Buffer.allocUnsafeSlow(MAX_TRAIN));
  }
}
