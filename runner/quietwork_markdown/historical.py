"""Recognising text about the past: logs, changelogs, archives and dated notes.

Such text says what was true when it was written, so the agent does not bring it up to date.
"""

import re

from quietwork_markdown.language.vocabulary import ISO_DATE, MONTHS, YEAR
from quietwork_markdown.paths import stem_of
from quietwork_markdown.ranges import Range

_MONTH = rf"(?:{'|'.join(name for name in MONTHS if len(name) == 3)})[a-z]*\.?"
_DATED = re.compile(
    rf"(?<!\d){YEAR}(?:[-_./ ][01]\d(?!\d)|-?w[0-5]\d|[-_ ]q[1-4]|年\d)"
    rf"|(?<!\d)\d\d?[-_.]\d\d?[-_.]{YEAR}"
    rf"|\b{_MONTH} (?:\d\d?(?:st|nd|rd|th)?,? )?{YEAR}"
)
# A bare year may be part of a title, such as a budget's or a film's. It counts as a date only as
# the name of a folder, or beside a word such as "report".
_YEAR_FOLDER = re.compile(rf"(?:^|/){YEAR}/")
_REPORT_WORD = r"(?:report|review|retro|retrospective|recap|results|summary|survey|note)s?"
_YEARLY_REPORT = re.compile(rf"(?=.*\b{YEAR}\b).*\b{_REPORT_WORD}\b")
_LOG_NAME = re.compile(
    r"(?:.*[ _.-])?(?:(?:change|revision|release|version|dev|work|session|campaign|daily|edit"
    r"|update|research|reading|decision|progress)[ _-]?(?:logs?|notes?|history|recaps?)"
    r"|archived?|archives|minutes|journals?|diary|meetings?)"
    r"|logs?|changes|releases|news|blog|posts|sessions|recaps|what'?s[ _-]new"
    r"|(?:session|meeting|episode)[ _-]?#?\d.*|v?\d+\.\d+(?:\.\d+)?"
)
_HEADING = re.compile(r"^(#{1,6}) (.*)", re.MULTILINE)
_DATED_ITEM = re.compile(rf"^[-*+] [*_\[]*{ISO_DATE}.*(?:\n[ \t].*)*", re.MULTILINE)

# Words which show that a line describes a rename or a move.
RENAME_PHRASE = re.compile(
    r"(?i)\b(?:renam\w+|retitled|merged|formerly|previously|(?:replac|supersed)e[sd]"
    r"|moved(?! (?:on|in)\b)|(?:now|once|was) (?:called|named)|used to be)\b|→|->"
)

# Words, or a leading date, which show that a sentence is about the past.
PAST_PHRASE = re.compile(
    r"(?i)\b(?:formerly|previously|originally|used to|no longer|renamed|legacy|deprecated)\b"
    rf"|^\W*{ISO_DATE}"
)


def is_historical_page(path: str, title: str, role: str) -> bool:
    """Whether the whole page is a log, a changelog, an archive or a dated note."""
    names = [*path.split("/")[:-1], stem_of(path), title]
    is_dated = role == "daily" or _DATED.search(path.lower()) or _YEAR_FOLDER.search(path)
    return bool(is_dated) or any(map(is_historical_name, names))


def is_historical_name(name: str) -> bool:
    """Whether the name of a folder, a page or a heading marks its content as historical."""
    name = re.sub(r"^[\W_]+|^\d+[ ._-]+(?=[^\W\d])|[\W_]+$", "", name[:200].lower())
    is_dated = _DATED.search(name) or _YEARLY_REPORT.match(name.replace("_", " "))
    return bool(is_dated or _LOG_NAME.fullmatch(name))


def historical_ranges(text: str, body_start: int) -> list[Range]:
    """A page's dated list items, and its sections such as "Changelog". The ranges may overlap."""
    records, level, since = [item.span() for item in _DATED_ITEM.finditer(text)], 0, 0
    for found in _HEADING.finditer(text, body_start):
        if not level or len(found[1]) <= level:
            records += [(since, found.start())] * bool(level)
            level, since = len(found[1]) * is_historical_name(found[2]), found.start()
    return records + [(since, len(text))] * bool(level)
