"""The names of fields that editors and site generators maintain, which state no fact."""

import re

# The name of a field that a tool maintains, or that configures one.
TOOL_FIELD = re.compile(
    r"(?:.*[ _-])?(?:(?:created|updated|modified|edited|reviewed|published)(?:[ _-].*)?|u?u?id"
    r"|order|position|slug|permalink|url|tags|alias(?:es)?|layout|class(?:es)?|template|icon|type)"
    r"|image|date|lastmod|card-.*|collapsed|banner",
    re.IGNORECASE,
)

MODIFIED_DATE_FIELD = re.compile(
    r"(?i)(?:(?:last|date)[ _-]?)?(?:updated|modified|lastmod)(?:[ _-]?at)?"
)

# A whole line of front matter, or a `key:: value` property, that an editor rewrites at each save.
TIMESTAMP_LINE = re.compile(
    r"^(updated|modified|date modified|last[_ -]?modified)::? .*$", re.I | re.M
)

_FILE_IDENTITY = frozenset(("id", "uid", "title", "created", "updated", "modified"))
# Fields about the file itself, so nothing is lost when a page that has them is retired.
FILE_FIELDS = _FILE_IDENTITY | {"supersedes"}
# Fields in which two copies of one page may differ.
INCIDENTAL_FIELDS = _FILE_IDENTITY | {"desc", "tags", "aliases", "alias", "nav_order", "draft"}
