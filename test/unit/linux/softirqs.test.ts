import { expect, test } from 'vitest';
import { softirqProblem } from '../../../src/linux/softirqs.js';

const RT = '#1 SMP PREEMPT_RT Debian';
const CONFIGS = {
  none: undefined,
  plain: '# CONFIG_PREEMPT_RT is not set\n',
  'without the option': 'CONFIG_PREEMPT_RT=y\n',
  locked: 'CONFIG_PREEMPT_RT=y\nCONFIG_PREEMPT_RT_NEEDS_BH_LOCK=y\n',
  unlocked: 'CONFIG_PREEMPT_RT=y\n# CONFIG_PREEMPT_RT_NEEDS_BH_LOCK is not set\n',
};

test.each([
  ['6.18.3', '#1 SMP PREEMPT_DYNAMIC', 'none'],
  ['7.3.0', '#1 SMP PREEMPT', 'plain'],
  ['6.1.0-18-rt-amd64', RT, 'none'],
  ['6.9.0-rt5', RT, 'none'],
  ['6.12.122+deb12-rt-amd64', RT, 'without the option'],
  ['6.17.2', RT, 'without the option'],
  ['6.18.0', RT, 'locked'],
])('accepts %s %s, configuration: %s', (release, version, config) => {
  expect(softirqProblem({ release, version, config: CONFIGS[config] })).toBeUndefined();
});

test.each([
  ['6.18.0-rc1', RT, 'unlocked', 'has PREEMPT_RT without'],
  ['6.17.0-rt5', RT, 'unlocked', 'has PREEMPT_RT without'],
  ['6.12.0-200.el10', RT, 'unlocked', 'has PREEMPT_RT without'],
  ['6.18.0', '#1 SMP', 'unlocked', 'has PREEMPT_RT without'],
  ['10.0.0', RT, 'without the option', 'has PREEMPT_RT without'],
  ['6.17.0-rt5', RT, 'none', 'its configuration cannot be read'],
  ['7.0.1', RT, 'none', 'its configuration cannot be read'],
])('refuses %s %s, configuration: %s', (release, version, config, cause) => {
  expect(softirqProblem({ release, version, config: CONFIGS[config] })).toEqual({
    message: expect.stringContaining(cause),
    remedy: expect.stringContaining('CONFIG_PREEMPT_RT_NEEDS_BH_LOCK=y'),
  });
});
