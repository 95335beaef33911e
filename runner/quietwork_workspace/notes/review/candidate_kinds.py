"""Classifies a candidate by its category and key, for display and for lessons."""

from typing import NamedTuple


class Kind(NamedTuple):
    title: str
    behaviour: str = ""
    """Describes what the agent can learn not to offer. Empty for a kind that is always offered."""


# A link repair that scores less is a guess from spelling. Others follow a rename or an alias.
CERTAIN_REPAIR_SCORE = 80
# The score of a repair that follows the text of a heading or a page to its new place.
MOVED_TEXT_SCORE = 95

_BY_FIRST_WORD = {
    ("content_proposals", "page"): Kind("New pages", "new pages for names that others link to"),
    ("content_proposals", "name"): Kind("Missing links", "links for names that have none"),
    ("content_proposals", "derived"): Kind("Fields", "derived_from for pages that repeat another"),
    ("canonical_modifications", "duplicate"): Kind("Duplicates", "retiring pages that read alike"),
}
_BY_CATEGORY = {
    "structural_maintenance": Kind("Fields", "corrections to a field's spelling or kind"),
    "revalidation_processing": Kind("Out of date"),
    "canonical_modifications": Kind("Duplicates"),
    "external_imports": Kind("Imports"),
}


def kind_of(category: str, key: str, score: float) -> Kind:
    word = key.partition(" ")[0]
    if category == "structural_maintenance" and word in ("link", "anchor", "move"):
        return Kind(
            "Broken links", "guesses at what a broken link meant" * (score < CERTAIN_REPAIR_SCORE)
        )
    return _BY_FIRST_WORD.get((category, word)) or _BY_CATEGORY.get(category, Kind(category))
