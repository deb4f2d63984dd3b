/** The figures that docs/performance.md opens with: the row that measures each, how its line begins, and its words there. */
export const HEADLINES = [
  ['sizes', /^Bytes on the wire, large.car.*the raw CAR/, 'Bytes to download a real repo of 10,640 records'],
  ['sizes', /^Bytes on the wire, large.car.*under zstd/, 'The same, against a compressed CAR'],
  ['transcode', /^CAR → STAR-lite, 100,000.*@atproto/, 'Checking and converting a CAR of 100,000 records'],
  [
    'transcode',
    /^CAR → STAR-lite, 100,000.*@atcute/,
    'The same, against the fastest JavaScript reader that we measured',
  ],
  ['transcode', /^CAR → STAR-lite, 100,000.*crate/, "The same, against the format author's Rust crate"],
  ['transcode', /^CAR → STAR-lite, large.car.*crate/, 'The same for the real repo'],
  ['transcode', /^Verify STAR-lite, large.car.*crate/, 'Verifying that repo as STAR-lite'],
  ['transcode', /^STAR-lite → CAR, large.car.*crate/, 'Converting it back to CAR'],
  ['cold', /^Cold request/, 'A request for 100,000 records that the gateway does not hold'],
  ['cached', /^Cached/, 'Requests for a 1 MB repo that it holds'],
  ['huge', /^Peak RSS, 1,000,000/, "The gateway's peak memory, for 1,000,000 records (342 MB)"],
  ['liveCommits', /^Proven commits.*@atproto/, 'Commits that `sync --follow` proves and delivers'],
  ['liveLatency', /^From event/, 'From an event to its change line, at 350 events a second (p99)'],
  ['tapBackfill', /^Backfill/, 'Records that a backfill sends to a client of Tap'],
  ['againstTap', /^Backfill.*CPU/, 'CPU to backfill a small account'],
  ['againstTap', /^Backfill.*elapsed/, 'Time to backfill 4,000 of them'],
  ['againstTap', /^CPU for a commit, until/, 'CPU for a commit, until it is delivered'],
  ['againstTap', /^CPU for a commit, with/, 'The same with its file rewritten. Tap keeps no records'],
  ['againstTap', /^Peak RSS/, 'Peak memory in that run'],
  [
    'againstTap',
    /^CPU for a cold request/,
    "The gateway's CPU for such an account, against Tap's backfill of it",
  ],
].map(([row, pattern, label]) => ({ row, pattern, label }))

export const HEADLINE_ROWS = [...new Set(HEADLINES.map(({ row }) => row))]
