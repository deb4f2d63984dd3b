/** Each of glibc's thresholds: its number for `mallopt`, and the value that it is held at. */
const THRESHOLDS = [
  { name: 'mmap_threshold', option: -3, bytes: 1 << 20 },
  { name: 'trim_threshold', option: -1, bytes: 2 << 20 },
]
const TRIM_EVERY = 2000

function isSetByOperator(name: string): boolean {
  const { env } = process
  return `MALLOC_${name.toUpperCase()}_` in env || (env.GLIBC_TUNABLES ?? '').includes(`malloc.${name}=`)
}

/**
 * Makes the resident size follow the memory in use. Left alone, glibc raises its thresholds to suit the largest
 * block yet freed, and never gives back a hole, so each thread's arena stays near the largest that it has been.
 * This changes the whole process, and so is not for the plugin. It throws on a Linux with no glibc, or no `koffi`.
 */
export async function returnFreedMemory(): Promise<void> {
  if (process.platform !== 'linux') return
  const { load } = await import('koffi')
  const libc = load('libc.so.6')
  const setOption = libc.func('int mallopt(int option, int value)')
  const trim = libc.func('int malloc_trim(size_t keep)')
  for (const { name, option, bytes } of THRESHOLDS) if (!isSetByOperator(name)) setOption(option, bytes)
  // A trim takes milliseconds, so it runs on the thread pool, and the wait for the next starts when it has ended.
  const timer = setTimeout(() => void trim.async(0, () => timer.refresh()), TRIM_EVERY).unref()
}
