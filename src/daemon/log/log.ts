import { type Logger, pino, stdTimeFunctions } from 'pino';
import { printableJson } from '../../util/text.js';
import type { StandardError } from './standard-error.js';

export function createLog(destination: StandardError): Logger {
  const log = pino(
    {
      base: undefined,
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
      hooks: { streamWrite: printableJson },
    },
    destination,
  );
  // Node's default handler would bypass the log queue, and could block for ever on a stalled reader.
  process.on('uncaughtException', (error) => {
    log.fatal({ err: error }, 'bierd failed; please report this');
    process.exit(1);
  });
  return log;
}
