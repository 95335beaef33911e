"""A pytest plug-in that counts the processes that tests kill, and prints the totals at the end."""

from collections import Counter

import pytest

from support.chaos import SHARE


@pytest.fixture
def kills(record_property):
    """A counter for a test to increment, keyed by the kind of process that it killed."""
    yield (counts := Counter())
    record_property("kills", dict(counts))


def pytest_terminal_summary(terminalreporter):
    counts = Counter()
    for report in terminalreporter.getreports(""):
        counts.update(dict(report.user_properties).get("kills", {}))
    if SHARE and counts:
        terminalreporter.section("kills")
        for kind, count in [*sorted(counts.items()), ("in all", counts.total())]:
            terminalreporter.line(f"{count:7,}  {kind}")
