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
  rib: [...base, 'config', 'linux', 'dataplane', 'daemon', ...protocols],
  underlay: [...base, 'config', 'bgp', 'rib'],
  overlay: [...base, 'config', 'bgp'],
  bgp: ['util', 'net', 'config'],
  oam: [...base, 'config'],
  decode: [...base, 'config', ...protocols],
  dataplane: [...base, 'linux'],
  daemon: [...base, 'config', 'linux', 'control', 'dataplane', 'rib', ...protocols],
  lab: [...base, 'config', 'linux', 'control', 'daemon'],
  cli: [...base, 'config', 'decode', 'control', 'daemon', 'lab'],
};

const inputOutput = '^node:(fs|dgram|child_process|http|timers)';

function importRule(folder) {
  const forbidden = Object.keys(mayImport).filter((other) => ![folder, ...mayImport[folder]].includes(other));
  const patterns = [
    { regex: `^(\\.\\./)+(${forbidden.join('|')})/`, message: `src/${folder} may not depend on that layer.` },
  ];
  if (folder !== 'linux') patterns.push({ regex: '^koffi', message: 'FFI belongs in src/linux.' });
  if ([...protocols, 'decode'].includes(folder))
    patterns.push({ regex: inputOutput, message: 'This layer does no I/O.' });
  return { files: [`src/${folder}/**`], rules: { 'no-restricted-imports': ['error', { patterns }] } };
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
  Object.keys(mayImport).map(importRule),
);
