// Installs what is committed, as a user would, outside the checkout. This needs the npm registry and micromamba.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { $, fs, path, tmpdir } from 'zx';

const work = tmpdir();
const run = $({ cwd: work, quiet: true });
const npm = (...args) => run`npm ${args} --prefer-offline --no-audit --no-fund`;
let tarball;

beforeAll(async () => {
  await run`git clone --quiet ${process.cwd()} clone`;
  await run({ cwd: `${work}/clone` })`npm pack --pack-destination ${work}`;
  tarball = `${work}/${fs.readdirSync(work).find((name) => name.endsWith('.tgz'))}`;
  await npm('install', '--global', '--prefix', 'from-tarball', tarball);
});

afterAll(() => fs.removeSync(work));

async function expectDemo(prefix, node = process.execPath, home = 'lib/node_modules/bierd') {
  const env = { ...process.env, PATH: `${path.dirname(node)}:${process.env.PATH}` };
  const demo = await run({ env, nothrow: true })`${work}/${prefix}/bin/bierctl demo`;
  expect(demo.exitCode, demo.stdall).toBe(0);
  expect(demo.stdout).toContain('receiver');
  const shipped = fs.readdirSync(`${work}/${prefix}/${home}/build`, { recursive: true });
  expect(shipped).toEqual(
    expect.arrayContaining(['bierd.bpf.o', 'bierd_tc.bpf.o', 'share/bierd.schema.json']),
  );
}

test.each([20, 22, 24])('the tarball passes the demo on Node %i', async (major) => {
  let node = process.execPath;
  if (parseInt(process.versions.node) !== major) {
    const prefix = `${work}/node-${major}`;
    await run`micromamba create --yes --prefix ${prefix} --channel conda-forge nodejs=${major}`;
    node = `${prefix}/bin/node`;
  }
  expect((await run`${node} --version`).stdout).toMatch(`v${major}.`);
  await expectDemo('from-tarball', node);
});

test('an installation from a git URL passes the demo', async () => {
  await npm('install', '--global', '--install-links', '--prefix', 'from-git', `git+file://${work}/clone`);
  await expectDemo('from-git');
});

test('the Debian package passes the demo', async () => {
  await run`make -C clone deb && dpkg-deb --extract clone/build/*.deb from-deb`;
  await expectDemo('from-deb/usr', process.execPath, 'lib/bierd');
});
