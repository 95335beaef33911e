"""Proposing repairs for broken links, and asking the model when the target is uncertain."""

import json
from collections import defaultdict
from functools import partial
from typing import Any

from pydantic import BaseModel

from quietwork_markdown.paths import stem_of
from quietwork_markdown.sections import Section, anchor_key, section_at
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.graphs.catalogue import read_catalogue, read_survey
from quietwork_sidecar.graphs.checks import Checks, note_each, note_of
from quietwork_sidecar.graphs.drafting import make_brief
from quietwork_sidecar.graphs.links.retargeting import read_sections, retarget_links, section_for
from quietwork_sidecar.graphs.links.target_guessing import (
    MAX_CHOICES,
    Guess,
    guess_marked_targets,
    is_unmarked,
    repair_key,
)
from quietwork_sidecar.graphs.structural_maintenance.grouped_repairs import (
    MAX_REPAIRS,
    submit_together,
)
from quietwork_sidecar.graphs.summaries import describe_pages, quoted_list
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.runtime_client import RuntimeClient

MAX_PAGES_PER_REPAIR = 200


async def propose_repairs(client: RuntimeClient) -> None:
    """Propose one candidate for each broken target, across all the pages that link to it.

    Links that a move has broken are left to `move_repairs`.
    """
    checks = await Checks.of(client, "link", _check_target)
    wanted: dict[tuple[str, Guess], list[tuple[str, pb.Link]]] = defaultdict(list)
    for path, link, guess in await guess_marked_targets(client):
        if not link.moved and (guess.sure or (guess.paths and client.request.HasField("model"))):
            wanted[link.key, guess].append((path, link))
    best_first = sorted(wanted.items(), key=lambda item: -item[0][1].score)
    for (key, guess), links in best_first[:MAX_REPAIRS]:
        facts = {
            "pages": list(dict.fromkeys(path for path, _ in links))[:MAX_PAGES_PER_REPAIR],
            "target": links[0][1].target,
            "spellings": sorted({(link.style, link.target) for _, link in links}),
        }
        await checks.run(f"{key}\n{json.dumps(guess)}", {**facts, "guess": guess})
    await checks.keep(partial(is_unmarked, checks.changes))
    await checks.finish(has_more=len(best_first) > MAX_REPAIRS)


async def _check_target(client: RuntimeClient, facts: dict[str, Any]) -> None:
    guess, target = Guess(*facts["guess"]), facts["target"]
    details: dict[str, Any] = {"score": guess.score}
    details["key"] = repair_key(target, guess.paths[0] if guess.sure else "?")
    if guess.sure:
        await _propose_repair(client, facts, guess.paths[0], **details)
    else:
        brief = make_brief(**facts, score=guess.score)
        await client.try_submit(f'Repair "{target}"', [], brief=brief, repeatable=True, **details)


class Choice(BaseModel):
    """The page that the broken link means."""

    page: str | None
    reason: str


async def choose_target(
    client: RuntimeClient, chat: Chat, facts: dict[str, Any], details: dict[str, Any]
) -> None:
    guess, target = Guess(*facts["guess"]), facts["target"]
    data = [f'The broken link is to "{target}". It stands in these lines:']
    for page in filter(None, [await client.read_page(path) for path in facts["pages"][:3]]):
        lines = page.text.split("\n")
        data += [lines[link.line - 1][:500] for link in page.links if link.target == target][:2]
    for page in filter(None, [await client.read_page(path) for path in guess.paths[:MAX_CHOICES]]):
        data.append(f"\nPage: {page.path}\n{page.body[:600]}")
    instructions = (
        "Give the exact path of the page that the link means, or null if you are in doubt."
    )
    choice = await chat.ask_grounded(Choice, instructions, "\n".join(data))
    if choice is not None and choice.page in guess.paths:
        note = f" The model chose it: {choice.reason}"
        await _propose_repair(client, facts, choice.page or "", note, **details)
    elif choice is not None:
        await client.log(f'No draft: the model chose none of the pages that "{target}" may mean')


async def _propose_repair(
    client: RuntimeClient, facts: dict[str, Any], meant: str, note: str = "", **details: Any
) -> None:
    guess, target, spellings = Guess(*facts["guess"]), facts["target"], facts["spellings"]
    sections = list[Section]()
    if guess.merged_at:
        sections = await read_sections(client, meant, (await client.cached(read_survey)).dialect)
    merged = section_for(sections, guess.merged_at or "")

    async def repair(page: IndexedPage) -> Any:
        # A page's own alias or title would become a link that leads nowhere else.
        names_itself = page.path == meant and guess.keep_label and not guess.is_former_name
        links = [
            link
            for link in page.links
            if link.status == "broken_link" and [link.style, link.target] in spellings
            if page.text[link.start] == "!" or link.style == "html" or not guess.only_embeds
            if link.fragment or not names_itself
        ]
        # Links lead to the merged text, unless they ask for a heading that came with it.
        lost = {
            link.fragment: merged
            for link in links
            if merged and not link.fragment.startswith("^")
            if not section_at(sections, anchor_key(link.fragment))
        }
        options = {"keep_label": guess.keep_label, "is_former_name": guess.is_former_name}
        catalogue = await client.cached(read_catalogue)
        edits = retarget_links(page, links, meant, catalogue, sections=lost, **options)
        return {details["key"]: note_of(edits)}

    def describe(_: list[str], pages: list[str]) -> dict[str, Any]:
        names = quoted_list([stem_of(path) for path in pages])
        change, why = f'point "{target}" at {meant}', f'{guess.why} "{meant}"'
        if target == meant:
            change = f'make "{target}" relative'
            why = "is a path from the root, but such a link starts at its own page's folder"
        return details | {
            "summary": f"{describe_pages(pages)}: {change}",
            "reason": f'"{target}" {why}. It is linked from {names}.{note}',
        }

    # A spelling that is new can only be on a page that was saved.
    topic = json.dumps([meant, [(it.heading, it.slug) for it in sections]])
    notes = await note_each(client, topic, facts["pages"], repair, canvases=True)
    await submit_together(client, notes, describe)
