"""Replays Git repositories of notes, and takes their authors' own edits as the truth.

replay.py REPOSITORY[:FOLDER]… [--commits N] [--embeddings] [--show]

Recall: where a commit changed one fact on several pages, one page gets its new text, and the others
should be named. Noise: each commit is applied whole, and a proposal is unwanted unless an author
went on to make it.
"""

import argparse
import asyncio
import difflib
import logging
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

from git_history import MAX_PAGES, read_history, shared_changes, was_made

sys.path.insert(0, str(Path(__file__).parents[1]))
from quietwork_markdown.spans import apply_spans
from quietwork_workspace.notes.review import candidates
from support.runtimes import REVALIDATION, found, offered, open_workspace, run_once

COLUMNS = {
    "Commits": "{commits:,}",
    "Shared changes": "{changes}",
    "Other pages named": "{named} of {repeating}",
    "By a candidate": "{edited}",
    "Its edits that authors made": "{right} of {edits}",
    "Proposals in whole commits": "{proposals}",
    "Never made": "{unwanted}",
    "Findings": "{findings}",
}


class Replay:
    def __init__(self, runtime, options):
        self.runtime, self.options, self.tally = runtime, options, Counter()

    def write(self, pages):
        for name, text in pages.items():
            path = self.runtime.root / name
            if text is None:
                path.unlink(missing_ok=True)
            else:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(text.encode())

    async def forget(self):
        await self.runtime.index.sync()
        for table in ("sittings", "revalidations", "candidates", "findings"):
            await self.runtime.database.write(
                lambda db, t=table: db.execute(f"DELETE FROM {t}").rowcount
            )

    async def outcome_of(self, pages):
        """Each candidate's changed lines by page, and the findings."""
        self.write(pages)
        if self.options.embeddings:
            await self.runtime.index.sync()
            await self.runtime.embedding.catch_up()
        run = await run_once(self.runtime, REVALIDATION)
        if run.state == "skipped":
            return [], []
        assert run.result["outcome"] == "completed", run.result
        proposals = []
        for one in await offered(self.runtime):
            changes = await self.runtime.database.read(
                lambda db, n=one.id: candidates.changes_of(db, n)
            )
            proposals.append((one, {change.path: lines_of(change) for change in changes}))
        # A save also has its links checked, and those findings say nothing about facts.
        findings = await found(self.runtime)
        return proposals, [one for one in findings if one.category == REVALIDATION]

    def show(self, *words):
        if self.options.show:
            print(*(str(word)[:400] for word in words), file=sys.stderr)

    async def try_one_page(self, pages, swap, paths, commits):
        source, *others = paths
        proposals, findings = await self.outcome_of({source: commits[0].pages[source]})
        edited = {path for _, lines in proposals for path in lines}
        named = edited | {finding.page for finding in findings}
        self.tally.update(changes=1, repeating=len(others), named=len(named & set(others)))
        self.tally.update(edited=len(edited & set(others)))
        self.show(
            "CHANGE",
            swap,
            source,
            "missed:",
            sorted(set(others) - named),
            "only found:",
            sorted((named - edited) & set(others)),
        )
        for one, lines in proposals:
            for path, page_lines in lines.items():
                is_right = any(was_made(path, line, commits) for line in page_lines)
                self.tally.update(edits=1, right=is_right)
                if not is_right:
                    self.show("  NOT MADE", one.summary, path, page_lines[0][1])
        self.write({source: pages[source]})
        await self.forget()

    async def try_whole(self, commits):
        if len(commits[0].pages) <= MAX_PAGES:
            proposals, findings = await self.outcome_of(commits[0].pages)
            self.tally.update(commits=1, proposals=len(proposals), findings=len(findings))
            for one, lines in proposals:
                edits = [(path, line) for path, page_lines in lines.items() for line in page_lines]
                is_made = any(was_made(path, line, commits[1:]) for path, line in edits)
                self.tally.update(unwanted=not is_made)
                self.show(
                    "MADE" if is_made else "UNWANTED", commits[0].id[:8], one.summary, one.reason
                )
                for path, line in edits[:3] * (not is_made):
                    self.show("   ", path, line[1])
        else:
            self.write(commits[0].pages)
        await self.forget()


def lines_of(change):
    old, new = change.base.splitlines(), apply_spans(change.base, change.spans)[0].splitlines()
    blocks = difflib.SequenceMatcher(None, old, new, False).get_opcodes()
    return [
        p
        for tag, i, j, k, m in blocks
        if tag == "replace"
        for p in zip(old[i:j], new[k:m], strict=False)
    ]


async def replay(address, options):
    repository, _, folder = address.partition(":")
    pages, commits = read_history(repository, folder, options.commits)
    with tempfile.TemporaryDirectory() as root, tempfile.TemporaryDirectory() as home:
        os.environ["QUIETWORK_HOME"] = home
        Path(home, "config.toml").write_text(
            f"embedding.enabled = {str(options.embeddings).lower()}"
        )
        async with open_workspace(root, brief=True) as runtime:
            (replaying := Replay(runtime, options)).write(pages)
            await replaying.forget()
            for index, commit in enumerate(commits):
                for swap, paths in shared_changes(pages, commit).items():
                    await replaying.try_one_page(pages, swap, paths, commits[index:])
                await replaying.try_whole(commits[index:])
                pages |= commit.pages
            return replaying.tally


def print_row(name, tally):
    cells = (cell.format_map(tally) for cell in COLUMNS.values())
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("repositories", nargs="+")
    parser.add_argument("--commits", type=int, default=1500, help="the last so many")
    parser.add_argument("--embeddings", action="store_true")
    parser.add_argument("--show", action="store_true", help="each miss and unwanted proposal")
    options, total = parser.parse_args(), Counter()
    logging.disable(logging.WARNING)
    print(f"| Repository | {' | '.join(COLUMNS)} |\n{'| --- ' * (len(COLUMNS) + 1)}|")
    for address in options.repositories:
        print_row(address, tally := asyncio.run(replay(address, options)))
        total += tally
    print_row("All", total)


if __name__ == "__main__":
    main()
