import { flowId, type FlowName } from '../bier/flows.js';

type Watcher = (name: FlowName, isActive: boolean) => void;

/** The (S,G)s that this router knows from Registers, as their RP. PIM writes them and MVPN announces them. */
export class RegisteredSources {
  private readonly active = new Map<string, FlowName>();
  private readonly watchers = new Set<Watcher>();

  set(name: FlowName, isActive: boolean): void {
    const id = flowId(name);
    if (this.active.has(id) === isActive) return;
    if (isActive) this.active.set(id, name);
    else this.active.delete(id);
    for (const watcher of this.watchers) watcher(name, isActive);
  }

  has(name: FlowName): boolean {
    return this.active.has(flowId(name));
  }

  names(): Iterable<FlowName> {
    return this.active.values();
  }

  /** Returns the function that stops watching. */
  watch(watcher: Watcher): () => void {
    this.watchers.add(watcher);
    return () => this.watchers.delete(watcher);
  }
}
