/** The ten figures that docs/performance.md opens with: the row that measures each, how its line begins, and its words there. */
export const HEADLINES = [
  ['sizes', /^Bytes on the wire, large.car.*the raw CAR/, 'Bytes to download a real repo of 10,640 records'],
  ['sizes', /^Bytes on the wire, large.car.*under zstd/, 'The same, against a compressed CAR'],
  ['transcode', /^CAR → STAR-lite, 100,000.*@atproto/, 'Checking and converting a CAR of 100,000 records'],
  [
    'transcode',
    /^CAR → STAR-lite, 100,000.*@atcute/,
    'The same, against the fastest JavaScript reader that we measured',
  ],
  ['cold', /^Cold request/, 'A request for such a repo, when the gateway does not hold it'],
  ['cached', /^Cached/, 'Requests for a 1 MB repo that it holds'],
  ['huge', /^Peak RSS, 1,000,000/, "The gateway's peak memory, for 1,000,000 records (342 MB)"],
  ['liveCommits', /^Proven commits.*@atproto/, 'Commits that `sync --follow` proves and delivers'],
  ['liveLatency', /^From event/, 'From an event to its change line, at 350 events a second (p99)'],
  ['tapBackfill', /^Backfill/, 'Records that a backfill sends to a client of Tap'],
].map(([row, pattern, label]) => ({ row, pattern, label }))

export const HEADLINE_ROWS = [...new Set(HEADLINES.map(({ row }) => row))]
