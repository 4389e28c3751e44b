// The names of the daemon's own veths. They are random, so that they never collide with an interface of the
// operator's, neither at creation nor at clean-up.
import { randomBytes } from 'node:crypto';

const randomSuffix = (): string => randomBytes(4).toString('hex');

/** For the inner end of any pair, and for both ends of the daemon port. */
export const privateName = (): string => `bierd-${randomSuffix()}`;
export const isPrivateName = (name: string): boolean => /^bierd-[\da-f]{8}$/.test(name);

/** For the entry of the segmenter (nic/segmenter.ts), which is a veth but not a port. */
export const segmenterEntryName = (): string => `bierd-s${randomSuffix()}`;
export const isSegmenterEntry = (name: string): boolean => /^bierd-s[\da-f]{8}$/.test(name);
