import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

const protocols = ['underlay', 'overlay', 'bgp', 'oam'];

// Imports point one way. Each folder of src/ lists the others that it may use.
const mayImport = {
  net: [],
  bier: ['net'],
  linux: ['net'],
  config: ['net', 'bier'],
  underlay: ['net', 'bier', 'config', 'bgp'],
  overlay: ['net', 'bier', 'config', 'bgp'],
  bgp: ['net', 'config'],
  oam: ['net', 'bier', 'config'],
  decode: ['net', 'bier', 'config', ...protocols],
  dataplane: ['net', 'bier', 'linux'],
  daemon: ['net', 'bier', 'config', 'linux', 'dataplane', ...protocols],
  lab: ['net', 'bier', 'config', 'linux', 'daemon'],
  cli: ['net', 'bier', 'config', 'decode', 'daemon', 'lab'],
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
