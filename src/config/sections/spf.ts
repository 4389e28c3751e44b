/** The SPF back-off of RFC 8405, in milliseconds. */
export interface SpfDelays {
  readonly initialDelay: number;
  readonly shortDelay: number;
  readonly longDelay: number;
  readonly timeToLearn: number;
  readonly holdDown: number;
}
