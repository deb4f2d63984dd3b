// The options of a gateway, which a client shares in part.
import { ArgumentError } from '../../format/errors.ts'
import { type Options, SETTINGS } from './options.ts'
import { parseProperties } from './parse.ts'

export type SettingName = keyof typeof SETTINGS
export const SETTING_NAMES = Object.keys(SETTINGS) as SettingName[]

/** Sizes are in bytes and times in milliseconds. */
export type Config = Pick<Options, SettingName>

/** Settings as users give them: a size or a time is a string with a unit, or a number of bytes or seconds. */
export type Settings = {
  [Name in SettingName]?: Config[Name] extends number
    ? number | string
    : Config[Name] | (Name extends 'trustProxy' ? boolean : never)
}

/** Refuses settings that do not go together. `all` implies `follow`. */
export function checkConfig(config: Config): Config {
  const needsRelay = config.all ? '--all' : config.follow ? 'following' : undefined
  if (needsRelay && config.relayUrl === undefined)
    throw new ArgumentError(`${needsRelay} needs a relay: give --relay-url`)
  return config.all ? { ...config, follow: true } : config
}

export function resolveConfig(given: Settings): Config {
  return checkConfig(parseProperties(given, SETTING_NAMES))
}
