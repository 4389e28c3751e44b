import { createRequire } from 'node:module';

// The alias works from src/ and from dist/src/ alike.
export const { version: VERSION } = createRequire(import.meta.url)('#package') as { version: string };
