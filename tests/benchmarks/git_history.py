"""Reads a Git repository of notes as a list of commits, and finds the facts that they changed.

It uses no code of the product, so that the ground truth does not share the product's blind spots.
"""

import difflib
import re
import subprocess
from collections import defaultdict
from typing import NamedTuple

# A commit that changes more pages than this is taken to be a move or a reformatting.
MAX_PAGES = 30

_NOT_PROSE = re.compile(
    r"(?ms)```.*?```|`[^`\n]*`|\]\([^)\n]*\)|\[\[[^\]\n]*\]\]|https?://\S+|<[^>\n]*>|\{[^}\n]*\}+"
    r"|^\W*[\w -]*(?:updated|modified|created|date|id|order|position|weight|reviewed)\w*::?[^\n]*"
)
_WORD = re.compile(r"[$€£]?\w+(?:[.,:/-]\d+)*%?")


class Commit(NamedTuple):
    id: str
    pages: dict[str, str | None]
    """The text of each that it changed, or None if it deleted it."""


def git(repository, *words, given=None):
    command = ["git", "-C", repository, "-c", "core.quotepath=off", *words]
    return subprocess.run(command, input=given, capture_output=True, check=True).stdout


def read_history(repository, folder, max_commits):
    """The pages as they were before the last `max_commits` commits, and those commits."""
    log = git(
        repository,
        *("log", "--first-parent", "-m", "--raw", "--no-renames", "--no-abbrev", "--reverse"),
        *("--format=%x00%H", "--", f":(glob){folder.rstrip('/') + '/' if folder else ''}**/*.md"),
    )
    commits = []
    for entry in log.decode(errors="replace").split("\0")[1:]:
        found = re.findall(r"(?m)^:\d+ \d+ \w+ (\w+) (\w)\t([^\"\n]+)$", entry)
        blobs = {
            path.removeprefix(folder).lstrip("/"): None if kind == "D" else blob
            for blob, kind, path in found
        }
        blobs = {path: blob for path, blob in blobs.items() if not re.search(r"(^|/)\.", path)}
        commits += [Commit(entry[:40], blobs)] * bool(blobs)
    cut, start = max(1, len(commits) - max_commits), {}
    for commit in commits[:cut]:
        start |= commit.pages
    commits = [Commit("", {path: blob for path, blob in start.items() if blob}), *commits[cut:]]
    texts = _texts_of(repository, {blob for c in commits for blob in c.pages.values() if blob})
    start, *commits = (Commit(c.id, {p: texts.get(b) for p, b in c.pages.items()}) for c in commits)
    return start.pages, commits


def _texts_of(repository, blobs):
    data, texts, at = git(repository, "cat-file", "--batch", given="\n".join(blobs).encode()), {}, 0
    while at < len(data):
        head = data[at : (at := data.index(b"\n", at) + 1)].decode().split()
        if head[1] == "blob":
            texts[head[0]] = data[at : (at := at + int(head[2]))].decode(errors="replace")
            at += 1
    return texts


def swaps(before, after):
    """Yield each number or name that replaced another, in a line that otherwise changed little."""
    old, new = (_NOT_PROSE.sub(" ", text).splitlines() for text in (before, after))
    for tag, i, j, k, m in difflib.SequenceMatcher(None, old, new).get_opcodes():
        for line in old[i:j] if tag == "replace" and (j - i) * (m - k) < 400 else ():
            for similar in difflib.get_close_matches(line, new[k:m], 1, 0.7):
                yield from _swaps_in(_WORD.findall(line), _WORD.findall(similar))


def _swaps_in(old, new):
    for tag, i, j, k, m in difflib.SequenceMatcher(None, old, new, False).get_opcodes():
        was, now = " ".join(old[i:j]), " ".join(new[k:m])
        if tag != "replace" or max(j - i, m - k) > 4 or _letters(was) == _letters(now):
            continue
        numbers = all(re.search(r"\d", side) for side in (was, now))
        names = all(word[0].isupper() for word in old[i:j] + new[k:m]) and (i or j - i > 1)
        if (numbers and (i or len(was) > 2)) or names:  # The first may be a list's number.
            yield was, now


def _letters(text):
    return re.sub(r"\W", "", text.lower())


def shared_changes(pages, commit):
    """Each fact that the commit changed on several pages, with those pages, the likeliest first."""
    pages_by_swap = defaultdict(list)
    for path, text in commit.pages.items() if 1 < len(commit.pages) <= MAX_PAGES else ():
        for swap in swaps(pages[path], text) if text and pages.get(path) else ():
            pages_by_swap[swap].append(path)
    ranked = {
        swap: sorted(set(on), key=lambda p: (-on.count(p), p)) for swap, on in pages_by_swap.items()
    }
    return {swap: on for swap, on in ranked.items() if len(on) > 1}


def was_made(path, line, commits):
    """Whether an author, in one of these commits, put the values that an edit puts in."""
    before, after = line
    wanted = {now for _, now in _changes(before, after)}
    for text in (commit.pages[path] for commit in commits if commit.pages.get(path)):
        lines = text.splitlines()
        if before not in lines:
            similar = "".join(difflib.get_close_matches(after, lines, 1, 0.6))
            if all(similar.count(now) > before.count(now) for now in wanted):
                return True
    return False


def _changes(before, after):
    old, new = _WORD.findall(before), _WORD.findall(after)
    for tag, i, j, k, m in difflib.SequenceMatcher(None, old, new, False).get_opcodes():
        if tag in ("replace", "insert"):
            yield " ".join(old[i:j]), " ".join(new[k:m])
