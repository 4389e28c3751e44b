// The route netlink codecs of the `netlink` package. An `import` would first scan their large source for the
// names that it exports, which takes three times as long as loading it, at every start.
// eslint-disable-next-line @typescript-eslint/no-require-imports
import rt = require('netlink/dist/rt/structs.js');

export { rt };
