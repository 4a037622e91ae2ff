/** A socket's file descriptor, which Node does not publish. It is -1 on Windows, once closed, and for other streams. */
export function descriptorOf(socket: object): number {
  return (socket as { _handle?: { fd?: number } | null })['_handle']?.fd ?? -1;
}
