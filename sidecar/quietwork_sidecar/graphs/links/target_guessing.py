"""Guessing which file a broken link was meant to reach: by rename, alias, title or typo."""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

from rapidfuzz import process
from rapidfuzz.distance import OSA

from quietwork_markdown.language.typos import are_series_members, digits_of, is_typo
from quietwork_markdown.names import alphanumeric_key, fold, without_md
from quietwork_markdown.paths import MEDIA_EXTENSION
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_sidecar.graphs.catalogue import Catalogue, read_catalogue
from quietwork_sidecar.graphs.checks import read_changes
from quietwork_sidecar.runtime_client import RuntimeClient

MAX_CHOICES = 6
# Any folder may have a file with such a name, so finding one elsewhere does not show a move.
_GENERIC_NAME = re.compile(r"(?:index|readme|image|untitled)(?:\..*)?|\d{1,4}")


class Guess(NamedTuple):
    """The files that a broken link may mean.

    A brief stores it as a list, so field order is fixed.
    """

    paths: tuple[str, ...] = ()
    why: str = ""
    """Words that go between the broken target and the file in a candidate's reason."""
    score: int = 0
    sure: bool = False
    keep_label: bool = False
    is_former_name: bool = False
    only_embeds: bool = False
    """Repair only embeds.

    A plain link to an image's name more likely asks for a page on its subject.
    """
    merged_at: str | None = None
    """If it was merged into another page: the anchor of its text there, or "" for all of it."""


class TargetGuesser:
    """Guesses for the given links only, so it indexes only the pages that they could mean."""

    def __init__(self, catalogue: Catalogue, links: Iterable[pb.Link]) -> None:
        self._catalogue = catalogue
        names = {_last_name(link.target) for link in links}
        folded, digits = (
            set(map(fold, names)),
            {digits_of(alphanumeric_key(name)) for name in names},
        )
        self._aliases: dict[str, list[str]] = defaultdict(list)
        self._titles: dict[str, list[str]] = defaultdict(list)
        self._stems: dict[str, list[str]] = defaultdict(list)
        for page in catalogue.pages.values():
            if page.role != "template":
                for alias in set(map(fold, page.aliases)) if page.aliases else ():
                    self._aliases[alias].append(page.path)
                if (title := fold(page.title)) in folded:
                    self._titles[title].append(page.path)
                if digits_of(stem := alphanumeric_key(page.stem)) in digits:
                    self._stems[stem].append(page.path)
        # A different digit usually means another date, chapter or version, and not a typo.
        self._by_digits: dict[str, list[str]] = defaultdict(list)
        for stem in self._stems:
            self._by_digits[digits_of(stem)].append(stem)
        self._by_name = cache(self._guess_by_name)

    def guess(self, link: pb.Link) -> Guess:
        if link.style not in ("wiki", "markdown", "reference", "html", "canvas"):
            return Guess()
        if link.renamed_to:
            return Guess((link.renamed_to,), "was renamed to", 100, sure=True, is_former_name=True)
        if link.text_path:  # The score is the runtime's MOVED_TEXT_SCORE.
            guess = Guess((link.text_path,), "was merged into", 95, sure=True, keep_label=True)
            return guess._replace(is_former_name=True, merged_at=link.text_anchor)
        name = _last_name(link.target)
        if _GENERIC_NAME.fullmatch(fold(name)) or "??" in name:
            return Guess()
        if link.namesake and fold(_last_name(link.namesake)) == fold(name):
            return Guess((link.namesake,), "is now at", 80, sure=True)
        guess = self._by_name(name, link.style == "wiki" and name == link.target)
        if not link.namesake or guess.score >= 70:
            return guess
        is_media = bool(MEDIA_EXTENSION.search(link.namesake))
        why = "lacks the extension of"
        return Guess((link.namesake,), why, 65, sure=True, keep_label=True, only_embeds=is_media)

    def _guess_by_name(self, name: str, is_bare_wikilink: bool) -> Guess:
        if is_bare_wikilink and (paths := self._aliases.get(fold(name))):
            return Guess(tuple(paths), "is an alias of", 90, len(paths) == 1, keep_label=True)
        if len(key := alphanumeric_key(name)) >= 3 and (paths := self._stems.get(key)):
            return Guess(tuple(paths), "is spelled", 75, len(paths) == 1)
        titles = is_bare_wikilink and self._catalogue.dialect != "dendron"
        if titles and (paths := self._titles.get(fold(name))):
            return Guess(tuple(paths), "is the title of", 70, len(paths) == 1, keep_label=True)
        if len(key) < 4:
            return Guess()
        stems = self._by_digits.get(digits_of(key), [])
        near = process.extract(key, stems, scorer=OSA.distance, score_cutoff=2, limit=MAX_CHOICES)
        typos = [
            stem
            for stem, distance, _ in near
            if distance == 1
            and is_typo(key, stem)
            and not are_series_members(name, self._catalogue.pages[self._stems[stem][0]].stem)
        ]
        if len(typos) == 1 and len(self._stems[typos[0]]) == 1:
            return Guess(tuple(self._stems[typos[0]]), "looks like a slip for", 60, sure=True)
        close = [stem for stem, distance, _ in near if distance == 1 or len(key) >= 8]
        return Guess(tuple(path for stem in close for path in self._stems[stem]), "may mean", 30)


def _last_name(target: str) -> str:
    return without_md(target.rstrip("/").rpartition("/")[2])


def repair_key(target: str, path: str) -> str:
    """Names the repair in the author's decisions, so it must stay the same between releases."""
    return f"link {fold(target.rpartition('/')[2]).removesuffix('.md')} {path}"


async def list_broken_links(client: RuntimeClient, **choice: Any) -> list[tuple[str, pb.Link]]:
    """Each link with its page's path, sorted by that. See `ListBrokenLinksRequest`."""
    found, request = list[tuple[str, pb.Link]](), pb.ListBrokenLinksRequest(**choice)
    while (batch := await client.call("ListBrokenLinks", request)).links:
        found += zip(batch.paths, batch.links, strict=True)
        request.after = batch.last
    return sorted(found, key=lambda item: item[0])


async def guess_marked_targets(client: RuntimeClient) -> list[tuple[str, pb.Link, Guess]]:
    """The broken links in content pages whose targets are to be checked, sorted by page.

    Each comes with its page's path, and with what it may mean.
    """
    changes = await client.cached(read_changes)
    if not (changes.everything or changes.targets):
        return []
    if not (found := await list_broken_links(client, keys=changes.targets)):
        return []
    guesser = TargetGuesser(await client.cached(read_catalogue), (link for _, link in found))
    return [(path, link, guesser.guess(link)) for path, link in found]


def is_unmarked(changes: pb.CheckList, key: str) -> bool:
    """Whether the inputs of a check stay as they were. Its key's first line is its links' key."""
    return not changes.everything and key.partition("\n")[0] not in changes.targets
