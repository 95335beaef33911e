"""The title and the quotations of a page that others link to."""

from collections import Counter
from collections.abc import Iterable

from quietwork_markdown.language.words import WORD
from quietwork_markdown.names import alphanumeric_key, fold


def title_for(name: str, links: Iterable[str]) -> str:
    """The commonest label of these wikilinks that spells the name out, or else the name."""
    labels = Counter(link.partition("|")[2].removesuffix("]]").strip(" *_") for link in links)
    is_slug = name == name.lower() and " " not in name
    for label, count in labels.most_common():
        is_agreed = count >= 2 and 2 * count > labels.total()
        has_it = set(WORD.findall(fold(name))) <= set(WORD.findall(fold(label)))
        is_a_name = label[:1].isupper() or label[:1].isalpha() > label[:1].islower()
        if alphanumeric_key(label) == alphanumeric_key(name) and (is_slug or is_a_name):
            return label
        if is_slug and is_a_name and (has_it or is_agreed):
            return label
    return name
