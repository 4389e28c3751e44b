type LogMethod = (fields: Record<string, unknown>, message: string) => void;

/** The part of pino that the layers use. Text from users or the network goes in fields, never in the message. */
export interface Log {
  debug: LogMethod;
  info: LogMethod;
  warn: LogMethod;
  error: LogMethod;
}
