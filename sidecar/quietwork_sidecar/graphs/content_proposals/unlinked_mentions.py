"""Proposing links for unlinked mentions: one candidate for each name, across its pages."""

import re
from collections import defaultdict
from functools import partial
from typing import Any

from quietwork_markdown.language.mentions import first_mentions, is_unspaced
from quietwork_markdown.language.sentences import sentence_around
from quietwork_markdown.names import alphanumeric_key
from quietwork_markdown.paths import folder_of, name_of
from quietwork_sidecar.graphs.catalogue import Catalogue, read_catalogue, read_link_style
from quietwork_sidecar.graphs.checks import Checks, edits_from, note_each, note_of
from quietwork_sidecar.graphs.content_proposals.link_stats import (
    linkable_prose,
    may_link,
    read_link_stats,
)
from quietwork_sidecar.graphs.summaries import describe_pages
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.runtime_client import RuntimeClient
from quietwork_sidecar.values import Edit

# As many candidates as may be pending, plus as many as one run shows.
MAX_PROPOSED = 120
MAX_PAGES = 50
MAX_QUOTED = 5


async def propose_links(client: RuntimeClient) -> None:
    checks, offered = await Checks.of(client, "name", _check_name), 0
    if (all_stats := await read_link_stats(client)) is None:
        await checks.keep()
    style = await client.cached(read_link_style) if all_stats else None
    taken = defaultdict[str, set[str]](set)
    for stats in all_stats or ():
        # If a page is mentioned by two names, only the more likely one is linked.
        paths = [path for path in stats.unlinked if path not in taken[stats.path]][:MAX_PAGES]
        reason = (
            f'"{stats.name}" is {"an alias" if stats.is_alias else "the name"} of "{stats.path}".'
        )
        if linked := stats.linked + stats.listed:
            reason += f" You link it on {linked} of {linked + len(stats.unlinked)} pages."
        # Every rate moves a little with any mention, which must not make every check due.
        inputs = [stats.name, stats.path, paths, reason, round(30 + 29 * stats.rate, 1)]
        is_offered, found_in = await checks.run(stats.name, [*inputs, style and style.wikilinks])
        taken[stats.path].update(found_in)
        if (offered := offered + is_offered) >= MAX_PROPOSED:
            break
    await checks.finish(has_more=offered >= MAX_PROPOSED)


async def _check_name(client: RuntimeClient, inputs: list[Any]) -> tuple[bool, list[str]]:
    """Return whether a candidate is now pending or held, and the pages that have a mention."""
    name, target, paths, reason, score, wikilinks = inputs
    find = partial(_find_mention, client, name, target, wikilinks)
    mentions = await note_each(client, f"{wikilinks} {target}", paths, find)
    found_in = list(mentions)
    while mentions:
        examples = [quote for _, quote in list(mentions.values())[:MAX_QUOTED]]
        offered = await client.try_submit(
            f'{describe_pages(mentions)}: link "{name}"',
            edits_from({path: edits for path, (edits, _) in mentions.items()}),
            reason="\n".join([reason, *examples]),
            key=f"name {name}|{target}",
            score=score,
            repeatable=True,
        )
        # Try again without the pages that it would damage, or that the author has decided on.
        if not [mentions.pop(path) for path in offered.pages]:
            return offered.verdict in ("new", "known"), found_in
    return False, found_in


async def _find_mention(
    client: RuntimeClient, name: str, target: str, wikilinks: bool, page: IndexedPage
) -> tuple[Any, str] | None:
    """The edit that links the page's first mention of the name, and a quotation of it."""
    catalogue = await client.cached(read_catalogue)
    link = catalogue.link(page.path, target, name, wikilinks=wikilinks)
    if (
        link
        and may_link(page, target)
        and not _names_own_folder(catalogue, page.path, name, target)
    ):
        # Without spaces, only a longer page name can show that this name is just part of a word.
        longer = catalogue.stems_containing(name) if is_unspaced(name) else ()
        for start, found, _ in first_mentions(linkable_prose(page, catalogue), {name, *longer}):
            if found == name:
                edit = Edit.replace_span(page, start, start + len(name), link)
                return note_of([edit]), f"{page.stem}: {sentence_around(page.text, start)}"
    return None


def _names_own_folder(catalogue: Catalogue, path: str, name: str, target: str) -> bool:
    """Whether the page is in a section with that name, which it means rather than `target`.

    A section is a folder with an index page.
    """
    folder = path
    while (folder := folder_of(folder)) and not target.startswith((f"{folder}/", f"{folder}.")):
        if _singular_key(name_of(folder)) == _singular_key(name) and any(
            f"{folder}/{index}" in catalogue.pages for index in ("README.md", "index.md")
        ):
            return True
    return False


def _singular_key(name: str) -> str:
    return alphanumeric_key(re.sub(r"s(?![^\W_])", "", name))
