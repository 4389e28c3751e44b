// Finds import circles, and services that import each other, for `make lint`.
// eslint.config.js has the rules on which folder may import which.
export default {
  forbidden: [
    {
      name: 'no-import-circles',
      severity: 'error',
      // Packets nest, so the decoder's layers may recurse. A circle that leaves their folder is still found.
      from: { pathNot: '^src/decode/layers/' },
      to: { circular: true },
    },
    {
      name: 'services-ask-for-capabilities',
      severity: 'error',
      // The other files there, with a hyphen in their names, are helpers.
      from: { path: '^src/daemon/services/', pathNot: '/index\\.ts$' },
      to: { path: '^src/daemon/services/([a-z]+|bmld-names)\\.ts$' },
    },
  ],
  options: {
    includeOnly: '^(src|scripts)/',
    // Counts type imports too.
    tsPreCompilationDeps: true,
  },
};
