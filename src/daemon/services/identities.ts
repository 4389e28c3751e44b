import { type BgpFamily, FAMILIES } from '../../bgp/families.js';
import { type Flow, PUBLIC } from '../../bier/flows.js';
import { parseLabelRoot } from '../../bier/roots.js';
import type { Config } from '../../config/types.js';
import { OperatorError } from '../../util/errors.js';
import { IdentityHistory, identityCheckpointSchema } from '../../overlay/identities/history.js';
import type { Use } from '../../overlay/identities/uses.js';
import { Listeners } from '../../util/listeners.js';
import type { Uses } from '../context/context.js';
import type { Service, ServiceType } from '../context/service.js';

/** Keeps an outer source or label from reaching routers that take it for another VPN. */
export class IdentitiesService implements Service {
  readonly provides: Service['provides'] = { identities: this };
  readonly history: IdentityHistory;
  readonly expired = new Listeners();
  private isReloading = false;

  constructor(
    private config: Config,
    private readonly context: Uses<'log' | 'clock' | 'overlay' | 'restart' | 'find'>,
  ) {
    this.history = new IdentityHistory(context.restart.restore(identityCheckpointSchema), {
      clock: context.clock,
      log: context.log,
      sessionAge: () => this.sessionAge(),
      onExpiry: () => {
        // What `prepare` has withheld must stay so.
        if (this.isReloading) return;
        this.publish();
        this.expired.call();
      },
    });
    this.reconfigure(config);
  }

  prepare(config: Config): void {
    this.isReloading = true;
    this.context.overlay.setWithheld(
      new Set([...this.history.withheld, ...this.history.displacedBy(config)]),
    );
  }

  reconfigure(config: Config): void {
    this.config = config;
    this.isReloading = false;
    this.history.configure(config);
    this.publish();
  }

  addFormer(uses: readonly Use[]): void {
    this.history.addFormer(uses);
    this.publish();
  }

  stop(): void {
    this.history.close();
  }

  flowProblem({ instance, group }: Flow): string | undefined {
    const problem = this.history.problem(instance);
    if (problem === undefined) return undefined;
    const rows = [...this.context.overlay.flows.rowsOf(instance, group).values()].flat();
    return rows.some(({ bfrIds }) => bfrIds) ? problem : undefined;
  }

  private publish(): void {
    const { context, config, history } = this;
    const { checkpoint } = history;
    // A router that sends in no VPN needs no persistent checkpoint.
    const isDefault = ({ instance, identities: [identity = ''] }: Use): boolean =>
      instance === PUBLIC && (identity === config.bier.prefix || parseLabelRoot(identity) !== undefined);
    const sends = ({ targets, hasStaticFlows, hasBmld }: Use): boolean =>
      !!targets || hasStaticFlows || hasBmld;
    const uses = [...checkpoint.current, ...checkpoint.agreed, ...checkpoint.former];
    context.restart.setPersistent(uses.some(sends) && !uses.every(isDefault));
    context.restart.checkpoint(() => checkpoint);
    context.overlay.setWithheld(history.withheld);
  }

  private sessionAge(): number {
    const carriesMvpn = ({ families }: { families: readonly BgpFamily[] }): boolean =>
      families.some((family) => FAMILIES[family].kind === 'mvpn');
    if (!this.config.bgp?.neighbors.some(carriesMvpn)) return Infinity;
    return this.context.find('vpnSignalling')?.uptimeMs() ?? 0;
  }
}

/** First in the list of services, so that at a start no flow is written before ambiguous instances are withheld. */
export const identitiesService: ServiceType<IdentitiesService> = {
  name: 'identities',
  isConfigured: () => true,
  check(config, running) {
    const refusal = running?.history.refusal(config);
    if (refusal !== undefined) throw new OperatorError(refusal);
  },
  start: (config, context) => new IdentitiesService(config, context),
};
