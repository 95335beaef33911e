"""Submitting several repairs as one candidate, when one act of the author broke all their links."""

from collections.abc import Callable
from typing import Any

from quietwork_sidecar.graphs.checks import edits_from
from quietwork_sidecar.runtime_client import RuntimeClient

# The runtime keeps no more candidates than this, and allows no more pages in one.
MAX_REPAIRS = 320
MAX_PAGES = 500

Describe = Callable[[list[str], list[str]], dict[str, Any]]
"""Takes the keys of the repairs and the edited pages. Gives the summary, reason, key and score."""


async def submit_together(client: RuntimeClient, notes: dict[str, Any], describe: Describe) -> bool:
    """`notes` has each page's edits, by the key of their repair. Return whether any are offered.

    Repairs that the author has rejected are left out, and so are pages that would be damaged.
    """
    left_out = set[str]()
    while True:
        kept = {
            path: {key: spans for key, spans in repairs.items() if spans and key not in left_out}
            for path, repairs in notes.items()
        }
        edits = {
            path: sorted({tuple(span) for spans in repairs.values() for span in spans})
            for path, repairs in kept.items()
            if repairs
        }
        if not edits:
            return False
        parts = sorted({key for repairs in kept.values() for key in repairs})
        verdict = await client.try_submit(
            edits=edits_from(edits), parts=parts, repeatable=True, **describe(parts, list(edits))
        )
        if not verdict.pages and not verdict.parts:
            return verdict.verdict in ("new", "known")
        left_out.update(verdict.parts)
        notes = {path: repairs for path, repairs in notes.items() if path not in verdict.pages}
