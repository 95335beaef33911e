"""Finding type drift: front matter that differs from that of other pages with the same `type`."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from rapidfuzz.distance import OSA

from quietwork_markdown.language.vocabulary import ISO_DATE
from quietwork_markdown.names import alphanumeric_key
from quietwork_sidecar.indexed_pages import CatalogueEntry

MIN_PAGES_OF_A_TYPE = 3
USUAL_KIND_SHARE = 0.75
EXPECTED_FIELD_SHARE = 0.8

_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d{1,6})?")
_DATE = re.compile(rf"{ISO_DATE}([T ].*)?")


class Drift(NamedTuple):
    """One inconsistent field, with its corrected name or value if that is obvious."""

    page: str
    field: str
    message: str
    new_name: str | None = None
    new_value: Any = None


def find_drift(pages: Iterable[CatalogueEntry]) -> Iterator[Drift]:
    by_type: dict[str, list[CatalogueEntry]] = defaultdict(list)
    for page in pages:
        value = page.fields.get("type")
        for name in value if isinstance(value, list) else [value]:
            if page.is_content and isinstance(name, str) and name.strip():
                by_type[name].append(page)
    sizes = Counter({name: len(group) for name, group in by_type.items()})
    for name, usual in _misspelled(sizes, least=MIN_PAGES_OF_A_TYPE).items():
        for page in by_type.pop(name):
            message = f'Its type is "{name}", where {sizes[usual]} pages have "{usual}".'
            yield Drift(
                page.path, "type", message, new_value=usual if page.fields["type"] == name else None
            )
            by_type[usual].append(page)
    for name, group in by_type.items():
        if len(group) >= MIN_PAGES_OF_A_TYPE:
            yield from _drift_within_type(name.strip("[]"), group)


def _drift_within_type(kind: str, group: list[CatalogueEntry]) -> Iterator[Drift]:
    counts = Counter(name for page in group for name in page.fields)
    spellings = {
        name: usual
        for name, usual in _misspelled(counts, least=2).items()
        if not any(name in page.fields and usual in page.fields for page in group)
    }
    for page in group:
        for name in sorted(page.fields.keys() & spellings.keys()):
            usual = spellings[name]
            message = f'It has "{name}", where {counts[usual]} {kind} pages have "{usual}".'
            yield Drift(page.path, name, message, new_name=usual)
    for name in sorted(counts.keys() - spellings.keys()):
        variants = {name} | {other for other, usual in spellings.items() if usual == name}
        lacking = [page for page in group if not variants & page.fields.keys()]
        if len(group) - len(lacking) >= EXPECTED_FIELD_SHARE * len(group):
            for page in lacking:
                having = f"{len(group) - len(lacking)} of {len(group)}"
                yield Drift(
                    page.path, name, f'It has no "{name}", which {having} {kind} pages have.'
                )
        yield from _unusual_kinds(
            kind, name, [p for p in group if p.fields.get(name) not in (None, "", [])]
        )


def _unusual_kinds(kind: str, name: str, group: list[CatalogueEntry]) -> Iterator[Drift]:
    kinds = Counter(_kind_of(page.fields[name]) for page in group)
    for usual, count in kinds.most_common(1):
        if count >= max(2, USUAL_KIND_SHARE * len(group)):
            for page in group:
                if (odd := _kind_of(value := page.fields[name])) != usual:
                    message = f'"{name}" is {odd} here, and {usual} in {count} {kind} pages.'
                    yield Drift(page.path, name, message, new_value=_converted(value, usual))


def _misspelled(counts: Counter[str], *, least: int) -> dict[str, str]:
    """Map each rare name that is a misspelling of a common one to that common name."""
    common = [
        (name, alphanumeric_key(name), n) for name, n in counts.most_common(200) if n >= least
    ]
    found = {}
    for name, count in counts.items():
        key = alphanumeric_key(name)
        for usual, usual_key, usual_count in common:
            same_digits = re.sub(r"\D", "", key) == re.sub(r"\D", "", usual_key)
            short = min(len(key), len(usual_key)) < 5 and sorted(key) != sorted(usual_key)
            allowed = 0 if short or not same_digits else 1
            if usual_count >= 2 * count and OSA.distance(key, usual_key) <= allowed:
                found[name] = usual
                break
    return {name: usual for name, usual in found.items() if usual not in found}


def _kind_of(value: Any) -> str:
    if isinstance(value, str):
        return "a date" if _DATE.fullmatch(value) else "text"
    kinds = {bool: "true or false", int: "a number", float: "a number", list: "a list"}
    return kinds.get(type(value), "a table")


def _converted(value: Any, kind: str) -> Any:
    """The value converted to that kind, or None if the conversion would be a guess."""
    if isinstance(value, list) and len(value) == 1 and _kind_of(value[0]) == kind:
        return value[0]
    if kind == "a list" and not isinstance(value, dict) and "," not in str(value):
        return [value]
    if isinstance(value, str) and kind == "a number" and _NUMBER.fullmatch(value):
        number = float(value) if "." in value else int(value)
        return number if str(number) == value else None  # Version 1.10 is not 1.1.
    if isinstance(value, str) and kind == "true or false":
        return {"true": True, "yes": True, "false": False, "no": False}.get(value.lower())
    return None
