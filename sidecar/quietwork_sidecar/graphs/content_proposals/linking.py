"""One candidate for each name that the author would link, across the pages that do not."""

from collections import defaultdict
from typing import NamedTuple

from quietwork_markdown.language.mentions import first_mentions, is_unspaced
from quietwork_markdown.language.sentences import sentence_around
from quietwork_sidecar.graphs.catalogue import read_catalogue, read_link_style, which
from quietwork_sidecar.graphs.content_proposals.habits import (
    Habit,
    may_link,
    open_prose,
    read_habits,
)
from quietwork_sidecar.line import Line
from quietwork_sidecar.values import Edit

# As many as may be pending, and one run's more.
MOST_OFFERED = 120
MOST_PAGES = 50
MOST_QUOTED = 5


class Place(NamedTuple):
    stem: str
    edit: Edit
    said: str


async def offer_links(line: Line) -> None:
    offered, taken = 0, defaultdict[str, set[str]](set)
    for habit in await read_habits(line):
        # Of two names for one page, the likelier gets the link.
        paths = [path for path in habit.unlinked if path not in taken[habit.path]]
        places = await _places(line, habit, paths[:MOST_PAGES])
        taken[habit.path].update(places)
        offered += await _offer(line, habit, places)
        if offered >= MOST_OFFERED:
            break


async def _places(line: Line, habit: Habit, paths: list[str]) -> dict[str, Place]:
    catalogue, name, places = await line.once(read_catalogue), habit.name, {}
    # Where there are no spaces, only the longer name shows that this one is a part of it.
    longer = (
        [p.stem for p in catalogue.pages.values() if name in p.stem] if is_unspaced(name) else []
    )
    pages, style = await line.pages(paths), await line.once(read_link_style)
    for path in paths:
        page, link = pages.get(path), catalogue.link(path, habit.path, name, style)
        if page and link and may_link(page, habit.path):
            for start, found, _ in first_mentions(open_prose(page, catalogue), {name, *longer}):
                if found == name:
                    edit = Edit.replace_span(page, start, start + len(name), link)
                    places[path] = Place(page.stem, edit, sentence_around(page.text, start))
    return places


async def _offer(line: Line, habit: Habit, places: dict[str, Place]) -> bool:
    """Whether it is now before the author, or waiting to be."""
    reason = f'"{habit.name}" is {"an alias" if habit.is_alias else "the name"} of "{habit.path}".'
    if linked := habit.linked + habit.listed:
        reason += f" You link it on {linked} of {linked + len(habit.unlinked)} pages."
    while places:
        some = list(places.values())[:MOST_QUOTED]
        offered = await line.offer(
            f'{which(places)}: link "{habit.name}"',
            [place.edit for place in places.values()],
            reason="\n".join([reason, *(f"{place.stem}: {place.said}" for place in some)]),
            key=f"name {habit.name}|{habit.path}",
            score=30 + 29 * habit.rate,
            repeatable=True,
        )
        # A page that it would harm, or that the author has decided on, costs the others nothing.
        if not [places.pop(path) for path in offered.pages]:
            return offered.verdict in ("new", "known")
    return False
