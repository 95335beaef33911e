"""Checks a folder once, in memory, with the index's own scanner, parser and link rules."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from quietwork_markdown.dialects import Dialect, Layout
from quietwork_workspace.notes.index.dialect_detection import detect
from quietwork_workspace.notes.index.file_reading import FileContent
from quietwork_workspace.notes.index.link_rules import LinkResolver, names_of
from quietwork_workspace.notes.index.parallel_reading import BatchReader
from quietwork_workspace.notes.index.scanner import Ignored, Scanner
from quietwork_workspace.notes.review.index_findings import link_message

FILES_PER_BATCH = 200


class Fault(NamedTuple):
    page: str
    line: int
    """Zero if it is about the whole file."""
    kind: str
    target: str
    message: str


def check_folder(
    root: Path, dialect: Dialect | Literal["auto"] = "auto", ignore: Sequence[str] = ()
) -> list[Fault]:
    """Every broken link and anchor, and every file's own problem, by path and then by line."""
    layout = detect(root, dialect)
    # As in the index, a file's id is never zero.
    files = dict(enumerate(_read_all(root, layout, Ignored(ignore)), 1))
    resolver, faults = _InMemoryResolver(files, layout.dialect), []
    for file_id, file in files.items():
        if problem := file.parsed.problem:
            faults.append(Fault(file.path, problem.line, problem.kind, "", problem.message))
        for link in (link for link in file.parsed.links if not link.soft):
            written = link.style, link.target, link.fragment
            status, reaches, _ = resolver.resolve(file_id, file.path, *written, soft=False)
            if status != "ok":
                message = link_message(status, *written, files[reaches].path if reaches else "")
                faults.append(Fault(file.path, link.line, status, link.target, message))
    return sorted(faults, key=lambda fault: fault[:2])


def _read_all(root: Path, layout: Layout, ignored: Ignored) -> Iterator[FileContent]:
    listings = Scanner(root, ignored, layout.dialect).scan([""])
    entries = {path: entry for listing in listings for path, entry in listing.entries.items()}
    work = [(path, entry, "") for path, entry in entries.items()]
    batches = [work[at : at + FILES_PER_BATCH] for at in range(0, len(work), FILES_PER_BATCH)]
    reader = BatchReader(root, layout, batches)
    try:
        reader.start_second_process(Path(os.devnull))
        for _ in batches:
            for file in reader.next_batch():
                file.text = None  # Only its links and anchors are needed.
                yield file
    finally:
        reader.close()


class _InMemoryResolver(LinkResolver):
    def __init__(self, files: dict[int, FileContent], dialect: Dialect) -> None:
        super().__init__(dialect)
        self._files = files
        self._names = defaultdict[str, list[tuple[str, int, str, int]]](list)
        for file_id, file in files.items():
            for key, name, rank in names_of(file.path, file.kind, dialect, file.parsed.names):
                self._names[key].append((name, rank, file.path, file_id))

    def _names_with_key(self, key: str) -> list[tuple[str, int, str, int]]:
        return self._names.get(key, [])

    def _anchors_of(self, file: int) -> set[str] | None:
        return self._files[file].parsed.anchors
