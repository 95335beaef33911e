"""Names of pages that stand in prose without a link."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from quietwork_proto.names import fold
from quietwork_sidecar.graphs.catalogue import Catalogue, read_catalogue
from quietwork_sidecar.line import Line
from quietwork_sidecar.values import IndexedPage
from quietwork_workspace.notes.markdown.syntax import LONGEST_PIECE

LONGEST_NAME = 6
# A name that this share of a sizeable workspace uses is its subject, and linking it is noise.
EVERYWHERE = 0.25

_WORD = re.compile(r"\w+")
_LOWER_WORD = re.compile(r"\b[^\W\dA-Z]{2,}\b")
_CAPITALISED = re.compile(r"(?<![\w/\\.@#'’-])[^\W\d_a-z]\w*")
_NAME_BEFORE = re.compile(r"(?<=[\w,;:] )(?!(?:The|A|An|I) )[A-Z][\w-]* $")
_NAME_AFTER = re.compile(r"[\w/\\_@(=]|[.:-]\w| (?!I\b)[A-Z0-9]")
_OBJECT = re.compile(r" (?:the|an?|your|my|our|this|these|it|them|all|each)\b")
_IN_SENTENCE = re.compile(r"[\w,;][ \r\n\0]+$")


class Mention(NamedTuple):
    start: int
    end: int
    path: str
    score: int


class Names:
    def __init__(self, names: dict[str, str]) -> None:
        self._by_first_word: dict[str, list[tuple[str, str]]] = defaultdict(list)
        for name in sorted(names, key=len, reverse=True):
            self._by_first_word[_WORD.findall(name)[0]].append((name, names[name]))

    def unlinked_in(self, page: IndexedPage, catalogue: Catalogue) -> Iterator[Mention]:
        """The first mention of each page that this one has no link to."""
        if not self._by_first_word.keys() & set(_CAPITALISED.findall(page.body)):
            return
        prose, done, position = catalogue.prose_of(page).running, {page.path, *page.links_to}, 0
        for word in _CAPITALISED.finditer(prose):
            start = word.start()
            for name, path in self._by_first_word.get(word[0], ()) if start >= position else ():
                if not prose.startswith(name, start):
                    continue
                end, before = start + len(name), prose[max(0, start - 60) : start]
                if _NAME_AFTER.match(prose, end) or _NAME_BEFORE.search(before):
                    continue  # It is part of a longer name.
                if before.endswith("!") or (
                    " " not in name and _opens_an_order(before, prose, end)
                ):
                    continue  # It would be an embed, or it is a verb, as in "Mark the date".
                line = before.rpartition("\n")[2] + prose[start : start + 400].partition("\n")[0]
                position = end
                # A line of a few words is a label, and a name in quotes is spoken of, not meant.
                is_sentence = len(_LOWER_WORD.findall(line)) >= 2 and prose[
                    start - 1 : start
                ] not in ('"', "“")
                is_below = page.stem.startswith(
                    f"{path.rpartition('/')[2][:-3]}."
                )  # As in Dendron.
                line_start = page.text.rfind("\n", 0, start) + 1
                is_quoted = page.text.startswith(">", line_start)
                if path not in done and is_sentence and not is_below and not is_quoted:
                    done.add(path)
                    yield Mention(start, end, path, 30 + 5 * min(3, len(name.split())))
                break


async def read_names(line: Line) -> Names:
    """Only what reads as a proper name: capitalised, one page's, and not an everyday word here."""
    catalogue, owners = await line.once(read_catalogue), defaultdict[str, set[str]](set)
    spelled: dict[str, set[str]] = defaultdict(set)
    for page in catalogue.pages.values():
        for name in {page.stem, page.title, *page.aliases} if page.kind == "page" else ():
            owners[fold(name)].add(page.path)
            if page.is_content and page.role not in ("daily", "entry") and _is_proper(name):
                spelled[fold(name)].add(name)
    names = {name: key for key, forms in spelled.items() if len(owners[key]) == 1 for name in forms}
    firsts: dict[str, list[str]] = defaultdict(list)
    for name in names:
        firsts[_WORD.findall(name)[0].lower()].append(name)
    lower, proper, using = Counter[str](), Counter[str](), Counter[str]()
    async for page in line.every_page(text=True):
        body = re.sub(
            r"\]\([^()\n]*\)|https?://\S+|\[\[[^\[\]\n]*\]\]|`[^`\n]*`",
            "\0",
            page.body[:LONGEST_PIECE],
        )
        used = set()
        for word in _WORD.finditer(body):
            for name in firsts.get(word[0].lower(), ()):
                at, end = word.start(), word.start() + len(name)
                if body[end : end + 1].isalnum():
                    continue
                if body.startswith(name, at):
                    proper[name] += bool(_IN_SENTENCE.search(body, max(0, at - 5), at))
                    used.add(name)
                elif body.startswith(name.lower(), at):
                    lower[name] += (
                        body[at - 1 : at] not in tuple("./#-") and body[end : end + 1] != "-"
                    )
        using.update(used)
    most = max(20, EVERYWHERE * len(catalogue.pages))
    return Names(
        {
            name: next(iter(owners[key]))
            for name, key in names.items()
            if using[name] <= most
            and (lower[name] <= 2 * proper[name] if " " in name else proper[name] > 4 * lower[name])
        }
    )


def _opens_an_order(before: str, prose: str, end: int) -> bool:
    return not _IN_SENTENCE.search(before) and bool(_OBJECT.match(prose, end))


def _is_proper(name: str) -> bool:
    words = name.split()
    if not 0 < len(words) <= LONGEST_NAME or len(name) < 4 or re.search(r"[\[\]|#^*`<>]", name):
        return False
    return name[0].isupper() and words[-1][0].isupper()
