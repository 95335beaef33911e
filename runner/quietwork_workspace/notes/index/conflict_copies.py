"""Recognises the conflict copies whose names alone could be anyone's, such as "Plan 2.md".

Such a page is a copy only if the page that it is named after is beside it, with much the same text.
"""

import os
from collections.abc import Mapping
from functools import lru_cache

from quietwork_markdown.conflict_names import possible_originals
from quietwork_server.decoding import NotText, decode
from quietwork_workspace.notes.index.filesystem import Unreadable, is_placeholder, read_bytes

# The share of the longer page's phrases that the other must have.
MIN_SHARED = 0.6
# Shorter pages are alike if they merely come from one template.
MIN_WORDS = 20


def is_conflict_copy(item: os.DirEntry[str], siblings: Mapping[str, os.DirEntry[str]]) -> bool:
    for name in possible_originals(item.name):
        stem, _, extension = name.rpartition(".")
        # iCloud counts from 2. With a number 1, it is a series or the copies that Obsidian makes.
        is_series = item.name.startswith(f"{stem} ") and f"{stem} 1.{extension}" in siblings
        if name in siblings and not is_series:
            try:
                if _are_versions(_version_of(item), _version_of(siblings[name])):
                    return True
            except (OSError, Unreadable, NotText):
                continue  # Reading it as a page reports that.
    return False


def _version_of(item: os.DirEntry[str]) -> tuple[str, int, int, int]:
    if is_placeholder(status := item.stat(follow_symlinks=False)):
        raise Unreadable("Reading it would download it.")
    return item.path, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@lru_cache(maxsize=1000)  # Every scan asks again.
def _are_versions(*versions: tuple[str, int, int, int]) -> bool:
    texts = [decode(read_bytes(path)).text.split() for path, *_ in versions]
    ours, theirs = (set(zip(words, words[1:], words[2:], strict=False)) for words in texts)
    is_alike = len(ours & theirs) >= MIN_SHARED * max(len(ours), len(theirs))
    return is_alike and min(map(len, texts)) >= MIN_WORDS
