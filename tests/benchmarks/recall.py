"""Recall at 5 on Foam's documentation, for questions that avoid the pages' own words.

python tests/benchmarks/recall.py FOAM_DOCS

The questions and their answers are model-labelled.
"""

import asyncio
import os
import sys
import tempfile
from functools import partial

from quietwork_workspace.notes.search.ranking import search
from support.runtimes import open_workspace

QUESTIONS = {
    "How do I see who is pointing at the page I am reading?": "features/backlinking.md",
    "I want a fresh diary page every morning": "features/daily-notes.md",
    "Can I get a visual map of how my ideas connect?": "features/graph-view.md",
    "Show the content of one document inside another one": "features/embeds.md",
    "Reuse a boilerplate skeleton whenever I start a document": "features/templates.md",
    "Find isolated pages that nothing refers to": "tools/orphans.md",
    "Group related pages under one label": "features/tags.md",
    "Put a screenshot from the clipboard into my text": "features/paste-images-from-clipboard.md",
    "Catch typos and wrongly written words": "features/spell-checking.md",
    "Display LaTeX equations on my website": "publishing/math-support-with-katex.md",
}


async def main(vault):
    async with open_workspace(vault, brief=True) as runtime:
        await runtime.index.sync()
        await runtime.embedding.catch_up()
        hybrid = words = 0
        for question, page in QUESTIONS.items():
            page = f"user/{page}"
            assert (runtime.root / page).exists(), page
            fused, _ = await runtime.search(question, 5)
            alone = await runtime.database.read(
                partial(search, query=question, vector=None, limit=5)
            )
            hybrid += page in [hit.page for hit in fused]
            words += page in [hit.page for hit in alone]
    print(f"Recall at 5, of {len(QUESTIONS)}: hybrid {hybrid}, full text alone {words}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        os.environ["QUIETWORK_HOME"] = home
        asyncio.run(main(sys.argv[1]))
