// Finds import circles for `make lint`. eslint.config.js has the rules on which folder may import which.
export default {
  forbidden: [
    {
      name: 'no-import-circles',
      severity: 'error',
      // Packets nest, so the decoder's layers may recurse. A circle that leaves their folder is still found.
      from: { pathNot: '^src/decode/layers/' },
      to: { circular: true },
    },
  ],
  options: {
    includeOnly: '^(src|scripts)/',
    // Counts type imports too.
    tsPreCompilationDeps: true,
  },
};
