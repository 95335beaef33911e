"""Proposing one candidate for each move: the links to the moved files, and their own links."""

import posixpath
from collections import defaultdict
from typing import Any

from quietwork_markdown.paths import folder_of, stem_of
from quietwork_sidecar.graphs.catalogue import read_catalogue
from quietwork_sidecar.graphs.checks import Checks, note_each, note_of
from quietwork_sidecar.graphs.links.retargeting import retarget_links
from quietwork_sidecar.graphs.links.target_guessing import list_broken_links, repair_key
from quietwork_sidecar.graphs.structural_maintenance.grouped_repairs import (
    MAX_PAGES,
    MAX_REPAIRS,
    submit_together,
)
from quietwork_sidecar.graphs.summaries import describe_pages, quoted_list
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.runtime_client import RuntimeClient


async def propose_move_repairs(client: RuntimeClient) -> None:
    checks = await Checks.of(client, "move", _check_move)
    if not (checks.changes.everything or checks.changes.pages):
        await checks.keep()
        await checks.finish()
        return
    plan: dict[str, Any] = defaultdict(lambda: {"moved": {}, "links": {}})
    for path, link in await list_broken_links(client, moves=True):
        old, new = link.moved
        facts = plan[" > ".join(_changed_folders(old, new))]
        if path in facts["links"] or len(facts["links"]) < MAX_PAGES:
            facts["moved"][old] = new
            facts["links"].setdefault(path, {})[f"{link.style} {link.target}"] = link.renamed_to
    await checks.replace_all(plan, MAX_REPAIRS)


def _changed_folders(old: str, new: str) -> tuple[str, str]:
    """The part of the path that changed, which all the files of one move have in common."""
    before, after = folder_of(old).split("/"), folder_of(new).split("/")
    while before and after and before[-1] == after[-1]:
        del before[-1], after[-1]
    return "/".join(before), "/".join(after)


async def _check_move(client: RuntimeClient, facts: dict[str, Any]) -> None:
    async def repair(page: IndexedPage) -> Any:
        catalogue, meant = await client.cached(read_catalogue), facts["links"][page.path]
        groups = defaultdict(list)
        for link in page.links:
            if not link.reaches and (path := meant.get(f"{link.style} {link.target}")):
                groups[repair_key(link.target, path), path].append(link)
        return {
            key: note_of(retarget_links(page, links, path, catalogue, is_former_name=True))
            for (key, path), links in groups.items()
        }

    old, new = next(iter(facts["moved"].items()))
    if len(facts["moved"]) > 1:
        old, new = (
            f"{posixpath.commonpath([folder_of(path) for path in paths])}/"
            for paths in (facts["moved"], facts["moved"].values())
        )

    def describe(keys: list[str], pages: list[str]) -> dict[str, Any]:
        names = quoted_list([stem_of(path) for path in pages])
        return {
            "summary": f'{describe_pages(pages)}: follow the move of "{old}" to {new}',
            "reason": f'The move of "{old}" to "{new}" broke links in {names}.',
            "key": client.check.key,
            "score": 100,
        }

    notes = await note_each(client, "links", facts["links"], repair, canvases=True)
    await submit_together(client, notes, describe)
