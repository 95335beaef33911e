"""Naming pages in the summary and the reason of a candidate."""

from collections.abc import Collection

from quietwork_markdown.names import fold
from quietwork_markdown.paths import stem_of
from quietwork_sidecar.graphs.catalogue import INDEX_PAGE_NAMES


def describe_pages(paths: Collection[str]) -> str:
    """One page's name, or a count of several. An index page is named with its folder."""
    if len(paths) != 1:
        return f"{len(paths)} pages"
    (path,) = paths
    stem = stem_of(path)
    return "/".join([*path.split("/")[-2:-1], stem]) if fold(stem) in INDEX_PAGE_NAMES else stem


def distinct_names(a: str, b: str) -> tuple[str, str]:
    """Names for two pages, which are their full paths if their file names are the same."""
    return (
        (a, b)
        if fold(stem_of(a)) == fold(stem_of(b))
        else (describe_pages([a]), describe_pages([b]))
    )


def quoted_list(names: list[str], limit: int = 3) -> str:
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(f'"{name}"' for name in names[:limit]) + rest
