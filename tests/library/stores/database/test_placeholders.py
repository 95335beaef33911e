import re

from support.folders import REPOSITORY


def test_no_statement_numbers_its_placeholders():
    """Early releases of Python 3.12 take `?1` for a name, and warn at each use."""
    sources = [*REPOSITORY.glob("runner/**/*.py"), *REPOSITORY.glob("sidecar/**/*.py")]
    assert sources
    assert [path.name for path in sources if re.search(r"\?\d", path.read_text("utf-8"))] == []
