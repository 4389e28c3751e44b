import type { z } from 'zod';
import type { Flow } from '../../bier/flows.js';
import type { Scope } from '../../util/scope.js';
import type { Stage } from '../restart/graceful-restart.js';
import type { Core } from './core.js';

/** How a service gets through a graceful restart. After a cold start no stage is pending. */
export class Restart {
  constructor(
    private readonly service: string,
    private readonly core: Pick<Core, 'checkpoints' | 'gracefulRestart' | 'adoptedFlows' | 'dataplane'>,
    private readonly scope: Scope,
  ) {}

  /** The daemon before ended by `bierctl restart`, and its services had `leave` called. */
  get wasPlanned(): boolean {
    return this.core.checkpoints.wasPlanned;
  }

  /** This service's last checkpoint from the daemon before, if it fits the schema. */
  restore<Checkpoint>(schema: z.ZodType<Checkpoint>): Checkpoint | undefined {
    const { checkpoints } = this.core;
    const isValid = this.isPending('igp') || checkpoints.isPersistent(this.service);
    return isValid ? checkpoints.restore(this.service, schema) : undefined;
  }

  /** To be called on each change. `read` is called within milliseconds, and at the latest after `leave`. */
  checkpoint(read: () => unknown): void {
    if (!this.scope.isClosed) this.core.checkpoints.save(this.service, read);
  }

  /** A persistent checkpoint outlasts a stop too, and so is restored after a cold start. */
  setPersistent(isPersistent: boolean): void {
    this.core.checkpoints.setPersistent(this.service, isPersistent);
  }

  /** An instance's flows as they were adopted, while the `flows` stage is pending. */
  adoptedFlows(instance: string): readonly Flow[] {
    return this.core.adoptedFlows.get(instance) ?? [];
  }

  /** Removes the stale flows and RPF routes of a port at once. */
  sweepPort(name: string): void {
    this.core.dataplane.sweepPort(name);
  }

  isPending(stage: Stage): boolean {
    return this.core.gracefulRestart.isPending(stage);
  }

  /** Keeps a stage's stale state until the returned function is called, or for 120 s. */
  hold(stage: Stage): () => void {
    return this.scope.defer(this.core.gracefulRestart.hold(stage, this.service));
  }

  /** Calls back when a pending stage ends. */
  after(stage: Stage, listener: () => void): void {
    this.scope.defer(this.core.gracefulRestart.after(stage, this.scope.guarded(listener)));
  }
}
