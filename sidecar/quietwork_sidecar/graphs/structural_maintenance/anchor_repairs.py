"""Proposing repairs for links to a heading that was renamed, moved or misspelled."""

import json
from collections import defaultdict
from typing import Any

from quietwork_markdown.paths import stem_of
from quietwork_markdown.sections import Section, anchor_key
from quietwork_sidecar.graphs.catalogue import read_catalogue, read_survey
from quietwork_sidecar.graphs.checks import Checks, note_each, note_of
from quietwork_sidecar.graphs.links.heading_guessing import nearest_heading
from quietwork_sidecar.graphs.links.retargeting import read_sections, retarget_links, section_for
from quietwork_sidecar.graphs.links.target_guessing import list_broken_links
from quietwork_sidecar.graphs.structural_maintenance.grouped_repairs import (
    MAX_PAGES,
    MAX_REPAIRS,
    submit_together,
)
from quietwork_sidecar.graphs.summaries import describe_pages, quoted_list
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.runtime_client import RuntimeClient


async def propose_anchor_repairs(client: RuntimeClient) -> None:
    """There is one check for each page whose headings links miss."""
    checks = await Checks.of(client, "anchors", _check_page)
    changes = checks.changes
    plan: dict[str, Any] = defaultdict(dict)
    if changes.everything or changes.anchors:
        for path, link in await list_broken_links(client, anchors=True, keys=changes.anchors):
            place = [link.text_path, link.text_anchor] if link.HasField("text_path") else None
            facts = plan[link.reaches].setdefault(link.fragment, {"place": place, "pages": []})
            facts["pages"] += [path] * (facts["pages"][-1:] != [path])
    offered = 0
    # What the author is known to have done comes before guesses.
    for path in sorted(plan, key=lambda it: not any(f["place"] for f in plan[it].values())):
        offered += await checks.run(path, {"page": path, "fragments": plan[path]})
        if offered >= MAX_REPAIRS:
            break
    await checks.keep(lambda path: not changes.everything and path not in changes.anchors)
    await checks.finish(has_more=offered >= MAX_REPAIRS)


async def _check_page(client: RuntimeClient, facts: dict[str, Any]) -> int:
    """Propose one candidate for the slips, and one for each page that has the lost sections."""
    page, dialect = facts["page"], (await client.cached(read_survey)).dialect
    places = {fragment: it["place"] for fragment, it in facts["fragments"].items()}
    paths = {place[0] if place else page for place in places.values()} - {""}
    sections = {path: await read_sections(client, path, dialect) for path in sorted(paths)}
    groups: dict[tuple[str, bool], dict[str, Section | None]] = defaultdict(dict)
    for fragment, place in places.items():
        if place is None:
            if section := nearest_heading(fragment, sections[page]):
                groups[page, True][fragment] = section
        elif path := place[0]:  # Otherwise the section was deleted, and no other will do.
            section = section_for(sections[path], place[1], keep_title=path == page)
            if section or path != page:
                groups[path, False][fragment] = section
    return sum([await _propose(client, facts, *group, meant) for group, meant in groups.items()])


async def _propose(
    client: RuntimeClient,
    facts: dict[str, Any],
    path: str,
    is_slip: bool,
    meant: dict[str, Section | None],
) -> bool:
    old_path = facts["page"]
    keys = {
        fragment: f"anchor {old_path}#{anchor_key(fragment)} {path}#{it.slug if it else ''}"
        for fragment, it in meant.items()
    }

    async def repair(page: IndexedPage) -> Any:
        catalogue, groups = await client.cached(read_catalogue), defaultdict(list)
        for link in page.links:
            if link.reaches == old_path and link.fragment in meant:
                groups[keys[link.fragment]].append(link)
        return {
            key: note_of(retarget_links(page, links, path, catalogue, sections=meant))
            for key, links in groups.items()
        }

    def describe(kept: list[str], pages: list[str]) -> dict[str, Any]:
        verb = "looks like a slip for" if is_slip else "is now"
        where = "" if path == old_path else f" in {path}"
        changes = {
            keys[fragment]: (f"#{fragment}", f'"{it.heading}"{where}' if it else path)
            for fragment, it in meant.items()
            if keys[fragment] in kept
        }
        (old, new), *others = changes.values()
        what = f'"{describe_pages([old_path])}{old}" at {new}'
        if others:
            what = f"{len(changes)} anchors of {old_path} at their headings{where}"
        reasons = " ".join(f'"{old}" {verb} {new}.' for old, new in changes.values())
        names = quoted_list([stem_of(page) for page in pages])
        return {
            "summary": f"{describe_pages(pages)}: point {what}",
            "reason": f"Links in {names} ask for headings that {old_path} lacks. {reasons}",
            "key": f"anchor {old_path} > {'?' if is_slip else path}",
            "score": 60 if is_slip else 95,  # The runtime's MOVED_TEXT_SCORE.
        }

    pages = sorted({page for fragment in meant for page in facts["fragments"][fragment]["pages"]})
    topic = json.dumps(
        [
            path,
            {
                fragment: it and (it.heading, it.slug, it.is_repeat)
                for fragment, it in meant.items()
            },
        ]
    )
    notes = await note_each(client, topic, pages[:MAX_PAGES], repair)
    return await submit_together(client, notes, describe)
