import { request } from '../../../src/control/client.js';
import { nodePaths } from '../../../src/lab/places.js';
import type { LabPlan } from '../../../src/lab/plan.js';

export function show<Row>(plan: LabPlan, router: string, view: string): Promise<Row[]> {
  return request<Row[]>(nodePaths(plan.name, router).stateDir, `show ${view}`);
}
