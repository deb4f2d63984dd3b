// The tables of a folder's database. Format 1 is a folder that has none.

/** The steps from an empty database to format 2, and from each format to the next. */
const STEPS = [
  `
  CREATE TABLE marks (name TEXT PRIMARY KEY) WITHOUT ROWID;
  CREATE TABLE selections (id INTEGER PRIMARY KEY, ending TEXT NOT NULL UNIQUE, collections TEXT, empty TEXT);
  CREATE TABLE accounts (
    did TEXT PRIMARY KEY, state TEXT NOT NULL, told TEXT, handle TEXT, pds TEXT, key TEXT, activeAt INTEGER, error TEXT
  ) WITHOUT ROWID;
  CREATE INDEX accountsByHandle ON accounts (handle);
  CREATE TABLE files (
    did TEXT NOT NULL, ending TEXT NOT NULL, cid TEXT, rev TEXT, records INTEGER, stamp TEXT, signed TEXT,
    serial INTEGER NOT NULL DEFAULT 0, restate INTEGER NOT NULL DEFAULT 0, PRIMARY KEY (did, ending)
  ) WITHOUT ROWID;
  CREATE TABLE hostsWithoutDiffs (host TEXT PRIMARY KEY) WITHOUT ROWID;
  CREATE TABLE outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, parcel INTEGER NOT NULL UNIQUE, did TEXT NOT NULL);
  CREATE TABLE batches (id INTEGER PRIMARY KEY, parcel INTEGER NOT NULL, changes INTEGER NOT NULL, lines BLOB NOT NULL);
  CREATE INDEX batchesByParcel ON batches (parcel);`,
  `
  ALTER TABLE files ADD COLUMN root TEXT;
  ALTER TABLE outbox ADD COLUMN kind TEXT NOT NULL DEFAULT 'records';
  ALTER TABLE batches ADD COLUMN taken INTEGER NOT NULL DEFAULT 0;
  UPDATE batches SET id = id + (1 << 50);
  UPDATE batches SET id = (id - (1 << 50)) << 16;
  CREATE INDEX outboxByAccount ON outbox (did);
  CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
  CREATE TABLE handles (did TEXT PRIMARY KEY, handle TEXT NOT NULL, isOwed INTEGER NOT NULL) WITHOUT ROWID;
  CREATE TABLE checks (
    did TEXT PRIMARY KEY, era INTEGER NOT NULL, checkedAt INTEGER NOT NULL, keyAt INTEGER NOT NULL
  ) WITHOUT ROWID;
  CREATE TABLE doubts (
    did TEXT PRIMARY KEY, about INTEGER NOT NULL, dueAt INTEGER, failures INTEGER NOT NULL
  ) WITHOUT ROWID;
  CREATE INDEX doubtsByTime ON doubts (dueAt);
  CREATE TABLE heads (
    did TEXT PRIMARY KEY, cid TEXT NOT NULL, rev TEXT NOT NULL, root TEXT NOT NULL, endings TEXT NOT NULL,
    dueAt INTEGER NOT NULL
  ) WITHOUT ROWID;
  CREATE INDEX headsByTime ON heads (dueAt);
  CREATE TABLE commits (
    id INTEGER PRIMARY KEY, did TEXT NOT NULL, cid TEXT NOT NULL, gained INTEGER NOT NULL, written TEXT NOT NULL,
    blocks BLOB NOT NULL
  );
  CREATE INDEX commitsByAccount ON commits (did, id, gained);
  CREATE TABLE strays (did TEXT NOT NULL, key TEXT NOT NULL, cid TEXT NOT NULL, PRIMARY KEY (did, key)) WITHOUT ROWID;`,
  `
  ALTER TABLE files ADD COLUMN key TEXT;
  ALTER TABLE files ADD COLUMN servedBy TEXT;
  UPDATE files SET (key, servedBy) = (SELECT key, pds FROM accounts WHERE did = files.did) WHERE cid IS NOT NULL;
  CREATE TABLE told (did TEXT PRIMARY KEY, status TEXT, handle TEXT, owesHandle INTEGER NOT NULL) WITHOUT ROWID;
  INSERT INTO told SELECT did, told, handles.handle, coalesce(isOwed, 1) FROM accounts LEFT JOIN handles USING (did)
    WHERE told IS NOT NULL OR isOwed IS NOT NULL;
  ALTER TABLE accounts RENAME TO accounts3;
  CREATE TABLE accounts (
    did TEXT PRIMARY KEY, status TEXT NOT NULL, activeAt INTEGER, dueAt INTEGER, asks INTEGER NOT NULL,
    failures INTEGER NOT NULL, error TEXT, handle TEXT, pds TEXT, key TEXT, keyAt INTEGER NOT NULL,
    rechecks INTEGER NOT NULL, signedRev TEXT, hintedRev TEXT, checkedAt INTEGER, era INTEGER
  ) WITHOUT ROWID;
  INSERT INTO accounts SELECT
    did, state, activeAt, iif(isDue, 0, NULL), iif(isDue, coalesce(about, 0) | 1, 0), coalesce(failures, 0), error,
    handle, pds, key, iif(about & 4, 0, coalesce(keyAt, 0)), 0, NULL, NULL, nullif(checkedAt, 0), nullif(era, -1)
    FROM (SELECT *, about IS NOT NULL OR error IS NOT NULL OR state = 'pending' AS isDue
      FROM accounts3 LEFT JOIN doubts USING (did) LEFT JOIN checks USING (did));
  DROP TABLE accounts3; DROP TABLE handles; DROP TABLE checks; DROP TABLE doubts;
  CREATE INDEX accountsByHandle ON accounts (handle);
  CREATE INDEX accountsByTime ON accounts (status != 'pending', dueAt) WHERE dueAt IS NOT NULL;`,
]
const FIRST = 2

export const FORMAT = FIRST + STEPS.length - 1
/** What a reader needs of a database. */
export function stateTablesOf(format: number): string[] {
  const needed = ['selections', 'accounts', 'files', 'checks', 'doubts']
  return tablesOf(format)?.filter((table) => needed.includes(table)) ?? []
}

/** Undefined if no database has that format. */
export function tablesOf(format: number): string[] | undefined {
  if (format < FIRST) return undefined
  const steps = STEPS.slice(0, format - FIRST + 1).join('')
  const made = Array.from(steps.matchAll(/CREATE TABLE (\w+)/g), ([, table]) => table)
  return [...new Set(made)].filter((table) => !steps.includes(`DROP TABLE ${table};`))
}

/** The statements that take a database from one format to a later one. An empty database has format 0. */
export function upgradeFrom(format: number, to = FORMAT): string {
  const steps = STEPS.slice(Math.max(format - FIRST + 1, 0), to - FIRST + 1).join('')
  return `${steps} PRAGMA user_version = ${to}`
}
