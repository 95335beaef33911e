"""Finding the links in an Obsidian base, which is YAML whose values are formulas."""

import re
from collections.abc import Iterator

import yaml

from quietwork_markdown.front_matter import YamlLoader
from quietwork_markdown.links import WIKILINK, Link, read_destination, read_wikilink

# A call whose first argument is one literal string. `link("Daily/" + day)` names no one page.
_LINK = re.compile(
    rf"{WIKILINK.pattern}"
    r"""|\b(?:link|hasLink|linksTo|file)\(\s*(?:"([^"\\\[\n]+)"|'([^'\\\[\n]+)')\s*[,)]"""
)


def base_links(text: str) -> Iterator[Link]:
    """Yield the links. Raise `yaml.YAMLError` if it is not YAML.

    A wikilink spans its brackets, and the link of `link("Books")` spans `Books`. If YAML escapes
    part of a link, only its line is known.
    """
    for event in iter(YamlLoader(text).get_event, None):
        if not isinstance(event, yaml.ScalarEvent) or not (event.start_mark and event.end_mark):
            continue
        position = event.start_mark.index
        for found in _LINK.finditer(event.value):
            name = found[2] or found[3]
            is_url = name and not read_destination(name, "base", "obsidian")
            if is_url or not (link := read_wikilink(name or found[1], "obsidian")):
                continue
            link.style = "base" if name else "wiki"
            link.soft |= '"' in link.target  # A formula builds it: "[[" + name + "]]".
            link.start = link.end = position
            # With its opening quote, so that the same word earlier in the formula is passed over.
            quote = event.value[found.start(found.lastindex or 0) - 1] if name else ""
            written = name or found[0]
            if (at := text.find(quote + written, position, event.end_mark.index)) >= 0:
                link.start = at + len(quote)
                link.end = position = link.start + len(written)
            yield link
