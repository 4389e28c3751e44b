// The table that lab suites run across. MPLS stands for an IPv4 core too.
export const ENCAPSULATIONS = [
  { encapsulation: 'bierv6', core: 'ipv6', etherType: 0x86dd, isRfc8296: false },
  { encapsulation: 'g-bier', core: 'ipv6', etherType: 0x86dd, isRfc8296: false },
  { encapsulation: 'mpls', core: 'ipv4', etherType: 0x8847, isRfc8296: true },
  { encapsulation: 'ethernet', core: 'ipv6', etherType: 0xab37, isRfc8296: true },
];

/** The rows that a suite takes in `make test`: those named, or all. ENCAPSULATION puts one row in their place. */
export function spread(...names) {
  const { ENCAPSULATION: only } = process.env;
  const wanted = only ? [only] : names;
  if (wanted.length === 0) return ENCAPSULATIONS;
  return wanted.map((name) => {
    const row = ENCAPSULATIONS.find(({ encapsulation }) => encapsulation === name);
    if (!row) throw new Error(`${name} is no encapsulation`);
    return row;
  });
}

/** BFR-prefixes name IBGP peers and preferred roots. */
function prefixesOver({ core }, text) {
  return core === 'ipv4' ? text.replace(/2001:db8::(?=\d+(?![\d:]))/g, '10.255.0.') : text;
}

/** A lab file over one row. Nothing tunnels over MPLS and Ethernet, so there every router runs BIER. */
export function over(row, text) {
  const rest = text.replace(/^encapsulation: .*$/m, '');
  const routers = row.isRfc8296 ? rest.replaceAll('{ bier: false }', '{}') : rest;
  return `encapsulation: ${row.encapsulation}\ncore: ${row.core}\n${prefixesOver(row, routers)}`;
}

/** What a frame on a core link is: `bier`, `popped`, or undefined if it is neither. */
export function formOf({ etherType, isRfc8296 }, bytes) {
  const type = bytes.readUInt16BE(12);
  if (isRfc8296)
    return type === etherType ? 'bier' : [0x0800, 0x86dd, 0x8848].includes(type) ? 'popped' : undefined;
  return type === etherType ? { 60: 'bier', 4: 'popped', 41: 'popped' }[bytes[20]] : undefined;
}
