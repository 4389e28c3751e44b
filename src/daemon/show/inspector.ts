// Answers `show` from the daemon's parts.
import type { Config } from '../../config/types.js';
import { OperatorError } from '../../util/errors.js';
import { VERSION } from '../../util/version.js';
import type { Core } from '../context/core.js';
import type { ServiceRunner } from '../context/runner.js';
import { checkBfrIds } from '../doctor/bfr-ids.js';
import { examine } from '../doctor/doctor.js';
import type { Finding } from '../doctor/finding.js';
import { checkLosses, checkStateFiles } from '../doctor/symptoms.js';
import { topologyView } from './topology-view.js';
import type { PortHealth } from '../kernel/port-health.js';
import { portStatuses } from '../kernel/port-status.js';
import type { NoticeHandler } from '../notices/handler.js';
import type { StateFiles } from '../restart/state-files.js';
import type { FlowRates } from './flow-rates.js';
import { biftView, flowsView, routesView } from './views.js';

export interface InspectedParts {
  readonly services: ServiceRunner;
  readonly health: PortHealth;
  readonly rates: FlowRates;
  readonly files: StateFiles;
  readonly notices: NoticeHandler;
  logCounters(): Record<string, number>;
}

export class Inspector {
  constructor(
    private readonly core: Core,
    private readonly parts: InspectedParts,
  ) {}

  show(view: string, config: Config): unknown {
    const [, query] = /^topology(?: |$)(.*)/.exec(view) ?? [];
    if (query !== undefined) return topologyView(query, this.core.rib.effective.current ?? config, this.core);
    switch (view) {
      case 'bift':
        return biftView(this.core);
      case 'routes':
        return routesView(this.core, config);
      case 'flows':
        return flowsView(this.core, this.parts.services, this.parts.rates, config);
      case 'interfaces':
        return portStatuses(this.core, config, this.parts.health);
      case 'doctor':
        return this.diagnose(config);
      case 'counters':
        return this.counters();
    }
    const result = this.parts.services.view(view);
    if (result === undefined) throw new OperatorError(`bierd ${VERSION} cannot show ${view}`);
    return result;
  }

  async counters(): Promise<Record<string, number>> {
    const { dataplane, counters } = this.core;
    await dataplane.findLostCopies();
    return {
      ...dataplane.counters(),
      'transmit-dropped': this.parts.health.transmitDrops().total,
      'packet-too-big-sent': this.parts.notices.tooBigSent,
      ...this.parts.files.counters(),
      ...this.parts.logCounters(),
      ...counters,
      ...this.parts.services.counters(),
    };
  }

  private async diagnose(config: Config): Promise<Finding[]> {
    return [
      ...examine(config, { ports: this.core.ports, receivedByCpu: this.core.dataplane.receivedByCpu() }),
      ...checkStateFiles(this.parts.files.problem()),
      ...checkBfrIds(this.core.rib.effective.status().bfrIds),
      ...this.parts.services.diagnose(),
      ...checkLosses(await this.counters(), portStatuses(this.core, config, this.parts.health)),
    ];
  }
}
