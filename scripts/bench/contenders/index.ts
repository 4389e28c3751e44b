import { bierd } from './bierd.js';
import { bridge } from './bridge.js';
import { ceiling, touch } from './ceiling.js';
import { tc } from './tc.js';

export const CONTENDERS = { bierd, ceiling, touch, tc, bridge };
export type ContenderName = keyof typeof CONTENDERS;
export const CONTENDER_NAMES = Object.keys(CONTENDERS) as ContenderName[];
