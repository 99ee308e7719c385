"""A pytest plugin that ends the output by saying which tests were skipped, and why."""

from collections import Counter, defaultdict


def pytest_unconfigure(config):
    """This hook comes after pytest's own last line."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if reporter is None or hasattr(config, "workerinput") or config.option.collectonly or not reporter.stats:
        return
    skipped = reporter.stats.get("skipped", [])
    if not skipped:
        reporter.write_line("No test was skipped.")
        return
    files_by_reason = defaultdict(Counter)
    for report in skipped:
        _, _, reason = report.longrepr
        files_by_reason[reason.removeprefix("Skipped: ")][report.nodeid.split("::")[0]] += 1
    reporter.write_line(f"Skipped, and so not checked: {_tests(len(skipped))}.", yellow=True, bold=True)
    for reason, files in sorted(files_by_reason.items()):
        reporter.write_line(f"  {_tests(files.total())}: {reason}")
        for file, count in sorted(files.items()):
            reporter.write_line(f"      {count} in {file}")


def _tests(count):
    return "1 test" if count == 1 else f"{count} tests"
