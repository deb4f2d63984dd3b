import type { Fetcher } from '../engine/client/fetcher.ts'
import type { Config } from '../runtime/config/settings.ts'

/** The HTTP and identity modules are slow to load, so only a command that goes out to the network loads them. */
export async function openFetcher(
  config: Config,
  gateway: string | undefined,
  isBatch = false,
): Promise<Fetcher> {
  const [{ Fetcher }, { BATCH, SINGLE }] = await Promise.all([
    import('../engine/client/fetcher.ts'),
    import('../net/upstream/patience.ts'),
  ])
  return new Fetcher(config, { gateway, temper: isBatch ? BATCH : SINGLE })
}

export async function withNetwork<T>(
  config: Config,
  gateway: string | undefined,
  use: (fetcher: Fetcher) => Promise<T>,
): Promise<T> {
  const fetcher = await openFetcher(config, gateway)
  try {
    return await use(fetcher)
  } finally {
    await fetcher.close()
  }
}
