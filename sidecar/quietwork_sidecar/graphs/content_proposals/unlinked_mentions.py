"""Proposing links for unlinked mentions: one candidate for each name, across its pages."""

from collections import defaultdict
from typing import NamedTuple

from quietwork_markdown.language.mentions import first_mentions, is_unspaced
from quietwork_markdown.language.sentences import sentence_around
from quietwork_sidecar.graphs.catalogue import read_catalogue, read_link_style
from quietwork_sidecar.graphs.content_proposals.link_stats import (
    NameStats,
    linkable_prose,
    may_link,
    read_link_stats,
)
from quietwork_sidecar.graphs.summaries import describe_pages
from quietwork_sidecar.runtime_client import RuntimeClient
from quietwork_sidecar.values import Edit

# As many candidates as may be pending, plus as many as one run shows.
MAX_PROPOSED = 120
MAX_PAGES = 50
MAX_QUOTED = 5


class _MentionEdit(NamedTuple):
    stem: str
    edit: Edit
    sentence: str


async def propose_links(client: RuntimeClient) -> None:
    offered, linked_pages = 0, defaultdict[str, set[str]](set)
    for stats in await read_link_stats(client):
        # If a page is mentioned by two names, only the more likely one is linked.
        paths = [path for path in stats.unlinked if path not in linked_pages[stats.path]]
        mentions = await _find_mentions(client, stats, paths[:MAX_PAGES])
        linked_pages[stats.path].update(mentions)
        offered += await _propose_link(client, stats, mentions)
        if offered >= MAX_PROPOSED:
            break


async def _find_mentions(
    client: RuntimeClient, stats: NameStats, paths: list[str]
) -> dict[str, _MentionEdit]:
    catalogue, name, mentions = await client.cached(read_catalogue), stats.name, {}
    # Without spaces, only a longer page name can show that this name is just part of a word.
    longer = (
        [p.stem for p in catalogue.pages.values() if name in p.stem] if is_unspaced(name) else []
    )
    pages, style = await client.read_pages(paths), await client.cached(read_link_style)
    for path in paths:
        page, link = pages.get(path), catalogue.link(path, stats.path, name, style)
        if page and link and may_link(page, stats.path):
            for start, found, _ in first_mentions(linkable_prose(page, catalogue), {name, *longer}):
                if found == name:
                    edit = Edit.replace_span(page, start, start + len(name), link)
                    mentions[path] = _MentionEdit(
                        page.stem, edit, sentence_around(page.text, start)
                    )
    return mentions


async def _propose_link(
    client: RuntimeClient, stats: NameStats, mentions: dict[str, _MentionEdit]
) -> bool:
    """Return whether the candidate is now pending, or held until there is room for it."""
    reason = f'"{stats.name}" is {"an alias" if stats.is_alias else "the name"} of "{stats.path}".'
    if linked := stats.linked + stats.listed:
        reason += f" You link it on {linked} of {linked + len(stats.unlinked)} pages."
    while mentions:
        examples = list(mentions.values())[:MAX_QUOTED]
        offered = await client.try_submit(
            f'{describe_pages(mentions)}: link "{stats.name}"',
            [mention.edit for mention in mentions.values()],
            reason="\n".join(
                [reason, *(f"{mention.stem}: {mention.sentence}" for mention in examples)]
            ),
            key=f"name {stats.name}|{stats.path}",
            score=30 + 29 * stats.rate,
            repeatable=True,
        )
        # Try again without the pages that it would damage, or that the author has decided on.
        if not [mentions.pop(path) for path in offered.pages]:
            return offered.verdict in ("new", "known")
    return False
