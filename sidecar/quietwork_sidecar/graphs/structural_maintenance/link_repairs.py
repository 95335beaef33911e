"""Proposing repairs for broken links, and asking the model when the target is uncertain."""

from collections import defaultdict
from itertools import chain
from typing import Any

from pydantic import BaseModel

from quietwork_markdown.names import fold
from quietwork_markdown.paths import stem_of
from quietwork_sidecar.graphs.catalogue import read_catalogue
from quietwork_sidecar.graphs.drafting import make_brief
from quietwork_sidecar.graphs.links.retargeting import retarget_links
from quietwork_sidecar.graphs.links.target_guessing import (
    MAX_CHOICES,
    Guess,
    make_guesser,
    read_broken_links,
)
from quietwork_sidecar.graphs.summaries import describe_pages, quoted_list
from quietwork_sidecar.models.chat import Chat
from quietwork_sidecar.runtime_client import RuntimeClient
from quietwork_sidecar.values import Edit

MAX_PAGES_PER_REPAIR = 200
# The runtime keeps no more candidates than this.
MAX_REPAIRS = 320


async def propose_repairs(client: RuntimeClient) -> None:
    """Propose one candidate for each broken target, across all the pages that link to it."""
    wanted: dict[tuple[str, Guess], dict[str, str]] = defaultdict(dict)
    for path, link in await client.cached(read_broken_links):
        if (guess := (await client.cached(make_guesser)).guess(link)).paths:
            wanted[_target_key(link.target), guess].setdefault(path, link.target)
    for (name, guess), pages in sorted(wanted.items(), key=lambda item: -item[0][1].score)[
        :MAX_REPAIRS
    ]:
        paths, target = list(pages)[:MAX_PAGES_PER_REPAIR], next(iter(pages.values()))
        details: dict[str, Any] = {
            "key": f"link {name} {guess.paths[0] if guess.sure else '?'}",
            "repeatable": True,
        }
        if guess.sure:
            await _propose_repair(
                client, paths, target, guess, guess.paths[0], score=guess.score, **details
            )
        elif client.request.HasField("model"):
            facts = make_brief(pages=paths, target=target, guess=guess, score=guess.score)
            await client.try_submit(
                f'Repair "{target}"', [], brief=facts, score=guess.score, **details
            )


class Choice(BaseModel):
    """The page that the broken link means."""

    page: str | None
    reason: str


async def choose_target(
    client: RuntimeClient, chat: Chat, facts: dict[str, Any], details: dict[str, Any]
) -> None:
    guess, target = Guess(tuple(facts["guess"][0]), *facts["guess"][1:]), facts["target"]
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
        await _propose_repair(
            client,
            facts["pages"],
            target,
            guess,
            choice.page or "",
            note,
            repeatable=True,
            **details,
        )
    elif choice is not None:
        await client.log(f'No draft: the model chose none of the pages that "{target}" may mean')


async def _propose_repair(
    client: RuntimeClient,
    paths: list[str],
    target: str,
    guess: Guess,
    meant: str,
    note: str = "",
    **details: Any,
) -> None:
    catalogue, guesser = await client.cached(read_catalogue), await client.cached(make_guesser)
    edits: dict[str, list[Edit]] = {}
    pages = await client.read_pages(paths, repair_hints=True)
    for path in paths:
        if page := pages.get(path):
            broken = [
                k
                for k in page.links
                if k.status == "broken_link" and _target_key(k.target) == _target_key(target)
            ]
            links = [link for link in broken if guesser.guess(link) == guess]
            links = [k for k in links if page.text[k.start] == "!" or not guess.only_embeds]
            options = {"keep_label": guess.keep_label, "is_former_name": guess.is_former_name}
            if page_edits := retarget_links(page, links, meant, catalogue, **options):
                edits[path] = page_edits
    while edits:
        repaired = [stem_of(path) for path in edits]
        summary = f'{describe_pages(edits)}: point "{target}" at {meant}'
        reason = (
            f'"{target}" {guess.why} "{meant}". It is linked from {quoted_list(repaired)}.{note}'
        )
        offered = await client.try_submit(
            summary, [*chain(*edits.values())], reason=reason, **details
        )
        if not [edits.pop(path) for path in offered.pages]:
            break  # Otherwise try again, without the pages that it would damage.


def _target_key(target: str) -> str:
    return fold(target.rpartition("/")[2]).removesuffix(".md")
