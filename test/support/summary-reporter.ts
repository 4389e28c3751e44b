/** Ends the run with `N passed, N failed`. Under CI a skipped test counts as failed. */
export default class SummaryReporter {
  onTestRunEnd(modules, unhandledErrors) {
    const states = modules.flatMap((module) => [...module.children.allTests()].map((t) => t.result().state));
    const count = (state) => states.filter((each) => each === state).length;
    const brokenSuites = modules
      .flatMap((module) => [module, ...module.children.allSuites()])
      .filter((suite) => suite.errors().length > 0);

    const passed = count('passed');
    const notRun = states.length - passed - count('failed');
    const skipped = process.env.CI ? 0 : notRun;
    const failed = states.length - passed - skipped + brokenSuites.length + unhandledErrors.length;

    if (failed > 0) process.exitCode = 1;
    console.log(`${passed} passed, ${failed} failed${skipped > 0 ? `, ${skipped} skipped` : ''}`);
  }
}
