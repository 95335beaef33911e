"""Pages and sections that record what was so at the time. They are not brought up to date."""

import re

from quietwork_workspace.notes.markdown.paths import stem_of

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATED = re.compile(
    r"(?<!\d)(?:19|20)\d\d(?:[-_./ ][01]\d(?!\d)|-?w[0-5]\d|[-_ ]q[1-4]|年\d)"
    r"|(?<!\d)\d\d?[-_.]\d\d?[-_.](?:19|20)\d\d"
    rf"|\b{_MONTH} (?:\d\d?(?:st|nd|rd|th)?,? )?(?:19|20)\d\d"
)
_RECORD = re.compile(
    r"(?:.*[ _.-])?(?:(?:change|revision|release|version|dev|work|session|campaign|daily|edit"
    r"|update|research|reading|decision|progress)[ _-]?(?:logs?|notes?|history|recaps?)"
    r"|archived?|archives|minutes|journals?|diary|meetings?)"
    r"|logs?|changes|releases|news|blog|posts|sessions|recaps|what'?s[ _-]new"
    r"|(?:session|meeting|episode)[ _-]?#?\d.*|v?\d+\.\d+(?:\.\d+)?"
)


def records_the_past(path: str, title: str, role: str) -> bool:
    """A log, a changelog, an archive or a dated note."""
    names = [*path.split("/")[:-1], stem_of(path), title]
    return role == "daily" or bool(_DATED.search(path.lower())) or any(map(names_a_record, names))


def names_a_record(name: str) -> bool:
    """Of a folder, a page or a heading."""
    name = re.sub(r"^[\W_]+|^\d+[ ._-]+(?=[^\W\d])|[\W_]+$", "", name[:200].lower())
    return bool(_RECORD.fullmatch(name) or _DATED.search(name))
