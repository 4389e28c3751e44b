import { DEFAULT_ECHO_PORT, DEFAULT_OPTION_TYPE } from '../bier/header.js';
import { type BgpCodePoints, DEFAULT_BGP_CODE_POINTS } from '../config/sections/bgp.js';
import { DEFAULT_EXTENSION_TYPES } from '../config/sections/bmld.js';
import { DEFAULT_ISIS_CODE_POINTS, type IsisCodePoints } from '../config/sections/isis.js';
import { DEFAULT_HELLO_PORT } from '../config/sections/routers.js';
import type { Config } from '../config/types.js';

/** The numbers that IANA has not assigned. */
export interface CodePoints {
  readonly optionType: number;
  readonly echoPort: number;
  readonly helloPort: number;
  readonly isis: IsisCodePoints;
  readonly bgp: BgpCodePoints;
  readonly bmld: { readonly bierExtensionType: number; readonly networkExtensionType: number };
}

/** The code points of a router's configuration, or else the defaults. */
export function codePointsOf(config?: Config): CodePoints {
  return {
    optionType: config?.bier.optionType ?? DEFAULT_OPTION_TYPE,
    echoPort: config?.oam.port ?? DEFAULT_ECHO_PORT,
    helloPort: config?.bier.hello.port ?? DEFAULT_HELLO_PORT,
    isis: config?.isis?.codePoints ?? DEFAULT_ISIS_CODE_POINTS,
    bgp: config?.bgp?.codePoints ?? DEFAULT_BGP_CODE_POINTS,
    bmld: config?.instances.flatMap(({ bmld }) => bmld)[0] ?? DEFAULT_EXTENSION_TYPES,
  };
}
