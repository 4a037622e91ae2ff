// Which accounts belong to people. The helper keeps one person's agent away from the traffic of the others.

export interface UidRange {
  readonly first: number;
  readonly last: number;
}

/** All but the system's accounts, systemd's dynamic users and `nobody`, as systemd's UIDS-GIDS.md numbers them. */
const PEOPLE: readonly UidRange[] = [
  { first: 1000, last: 61183 },
  { first: 65536, last: 0xfffffffe },
];

/** For root there are none, since it could take their traffic without the helper. */
export function otherPeople(uid: number): UidRange[] {
  if (uid === 0) return [];
  const around = ({ first, last }: UidRange): UidRange[] => [
    { first, last: Math.min(last, uid - 1) },
    { first: Math.max(first, uid + 1), last },
  ];
  return PEOPLE.flatMap(around).filter(({ first, last }) => first <= last);
}
