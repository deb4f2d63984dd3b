// Loaded into a gateway's process with --expose-gc. On SIGUSR2 it prints the size of its heap after a collection.
process.on('SIGUSR2', () => {
  globalThis.gc()
  console.error(`HEAP ${process.memoryUsage().heapUsed}`)
})
