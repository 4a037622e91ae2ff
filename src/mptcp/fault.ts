/** What a part can find wrong with a segment. The part only says so; the connection applies the remedy afterwards. */
export type Fault =
  /** The segment cannot be used yet. It is dropped, and nothing else follows. */
  | 'unusable'
  // The connection falls back to plain TCP if that is safe. Otherwise the subflow is reset.
  | 'options-missing'
  | 'options-dropped'
  | 'peer-fell-back'
  | 'bad-checksum'
  // The subflow is reset.
  | 'join-stripped'
  | 'protocol-error'
  // A join was reset: by a peer that has fallen back, or by one that does not know the token.
  | 'join-after-fallback'
  | 'join-unknown'
  // The connection ends.
  | 'fast-close'
  | 'peer-did-not-fall-back';
