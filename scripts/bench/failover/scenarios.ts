import { LINK_SCENARIOS } from './links.js';
import type { Scenario } from './measure.js';
import { STANDBY_SCENARIOS } from './standby.js';

export const SCENARIOS: readonly Scenario[] = [...LINK_SCENARIOS, ...STANDBY_SCENARIOS];
