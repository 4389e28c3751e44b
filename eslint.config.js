import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

const protocols = ['underlay', 'overlay', 'bgp', 'oam'];

// Imports point one way. Each folder of src/ lists the others that it may use.
const base = ['util', 'net', 'bier'];
const mayImport = {
  util: [],
  net: ['util'],
  bier: ['util', 'net'],
  linux: ['util', 'net'],
  control: ['util', 'linux'],
  config: base,
  rib: [...base, 'config', 'linux', 'dataplane'],
  underlay: [...base, 'config', 'bgp', 'rib'],
  overlay: [...base, 'config', 'bgp', 'rib'],
  bgp: ['util', 'net', 'config'],
  oam: [...base, 'config'],
  decode: [...base, 'config', ...protocols],
  dataplane: [...base, 'linux'],
  daemon: [...base, 'config', 'linux', 'control', 'dataplane', 'rib', ...protocols],
  lab: [...base, 'config', 'linux', 'control', 'daemon'],
  cli: [...base, 'config', 'decode', 'control', 'daemon', 'lab'],
};

// Protocols meet only in the RIB and the flow table. Each folder lists the others beside it that it may use.
const protocolMayImport = {
  underlay: { isis: ['link-state'], 'link-state': [], bgp: [], bfd: [], listed: [] },
  overlay: { membership: [], pim: [], bmld: [], mvpn: [] },
};

const inputOutput = '^node:(fs|dgram|child_process|http|timers)';

/** A regular expression for the folders of `table` that `folder` may not import. */
function forbidden(table, folder) {
  const others = Object.keys(table).filter((other) => ![folder, ...table[folder]].includes(other));
  return `(${others.join('|')})/`;
}

function layerPatterns(folder) {
  const patterns = [
    {
      regex: `^(\\.\\./)+${forbidden(mayImport, folder)}`,
      message: `src/${folder} may not depend on that layer.`,
    },
  ];
  if (folder !== 'linux') patterns.push({ regex: '^koffi', message: 'FFI belongs in src/linux.' });
  if ([...protocols, 'decode'].includes(folder))
    patterns.push({ regex: inputOutput, message: 'This layer does no I/O.' });
  return patterns;
}

function importRule(folder, patterns) {
  return { files: [`src/${folder}/**`], rules: { 'no-restricted-imports': ['error', { patterns }] } };
}

// A later rule replaces an earlier one, so these repeat the patterns of their layer.
function protocolRules([layer, table]) {
  return Object.keys(table).map((protocol) => {
    const regex = `^(\\.\\./)+(${layer}/)?${forbidden(table, protocol)}`;
    const message = `src/${layer}/${protocol} may not depend on another protocol.`;
    return importRule(`${layer}/${protocol}`, [...layerPatterns(layer), { regex, message }]);
  });
}

export default defineConfig(
  { ignores: ['dist', 'build'] },
  js.configs.recommended,
  { files: ['test/**/*.ts', '*.ts'], extends: [tseslint.configs.recommended] },
  {
    files: ['src/**/*.ts', 'scripts/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-non-null-assertion': 'error',
      eqeqeq: 'error',
    },
  },
  Object.keys(mayImport).map((folder) => importRule(folder, layerPatterns(folder))),
  Object.entries(protocolMayImport).flatMap(protocolRules),
);
