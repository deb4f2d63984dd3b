import { setUpLocalFile } from './local-file.ts'
import { setUpLookup } from './lookup.ts'

setUpLookup()
setUpLocalFile()
