"""Hybrid search, which merges the rankings from full-text search and from vector similarity."""

import sqlite3
from collections import defaultdict
from dataclasses import dataclass

from quietwork_workspace.notes.search import full_text, vectors

# The constant of reciprocal rank fusion. A low value favours the top few of each ranking.
SMOOTHING = 10
DEPTH = 50
# Unrelated texts score below this, and a query that matches nothing should find nothing.
MIN_COSINE = 0.25


@dataclass(frozen=True, slots=True)
class Hit:
    page: str
    title: str
    score: float
    snippet: str


def search(db: sqlite3.Connection, query: str, vector: bytes | None, limit: int) -> list[Hit]:
    terms, depth = full_text.terms_of(query), max(DEPTH, limit)
    close = {} if vector is None else vectors.nearest(db, vector, MIN_COSINE)
    scores: dict[int, float] = defaultdict(float)
    for ranking in (full_text.matching(db, terms, depth), list(close)[:depth]):
        for rank, file_id in enumerate(ranking, 1):
            scores[file_id] += 1 / (SMOOTHING + rank)
    hits = []
    for file_id in sorted(scores, key=lambda page: -scores[page])[:limit]:
        path, title, text, body_start = db.execute(
            "SELECT path, title, text, body_start FROM files JOIN texts ON file = id WHERE id = ?",
            (file_id,),
        ).fetchone()
        body = text[body_start:]
        chunks = vectors.chunks_of(title, body) if file_id in close else []
        closest = next((c for c in chunks if vectors.hash_of(c) == close[file_id]), "")
        snippet = full_text.snippet(body or text, terms, closest.removeprefix(f"{title}: "))
        hits.append(Hit(path, title, round(scores[file_id], 5), snippet))
    return hits
