"""Proposing `derived_from` for a page that repeats passages of another."""

from itertools import islice

from langgraph.runtime import Runtime
from rapidfuzz.distance import JaroWinkler

from quietwork_markdown.body import read_body
from quietwork_markdown.dialects import Dialect
from quietwork_markdown.front_matter import canonical_key
from quietwork_markdown.language.sentences import split_sentences_and_blocks
from quietwork_markdown.language.shingles import jaccard_similarity, shingles_of, words_of
from quietwork_markdown.names import fold
from quietwork_sidecar.context import AgentContext, client_of
from quietwork_sidecar.graphs.catalogue import read_catalogue
from quietwork_sidecar.graphs.checks import Checks
from quietwork_sidecar.graphs.drafting import DraftingState
from quietwork_sidecar.graphs.similarity.corpus import Corpus, read_corpus
from quietwork_sidecar.graphs.summaries import distinct_names
from quietwork_sidecar.indexed_pages import IndexedPage
from quietwork_sidecar.runtime_client import RuntimeClient
from quietwork_sidecar.values import Edit

MAX_PAIRS = 200
# About two sentences.
MIN_REPEATED_WORDS = 25
# The share of the derived page that must be repeated. Less is likely a notice that both carry.
MIN_REPEATED_SHARE = 0.2
DUPLICATE_SIMILARITY = 0.6


async def declare_sources(state: DraftingState, runtime: Runtime[AgentContext]) -> DraftingState:
    client = client_of(runtime)
    checks = await Checks.of(client, "derived", _check_pair)
    corpus, catalogue = await client.cached(read_corpus), await client.cached(read_catalogue)
    likely = (
        paths
        for paths, count in corpus.shared.most_common()
        if count >= 0.5 * MIN_REPEATED_SHARE * min(map(corpus.sample_sizes.__getitem__, paths))
        and all(path in catalogue.pages and catalogue.pages[path].is_current for path in paths)
    )
    proposed = set[str | None]()
    for paths in islice(likely, MAX_PAIRS):
        inputs = {"paths": paths, "proposed": [path for path in paths if path in proposed]}
        inputs["boilerplate"] = [str(corpus.boilerplate_counts.get(path)) for path in paths]
        proposed.add(await checks.run("\n".join(paths), inputs))
    await checks.finish()
    return DraftingState()


async def _check_pair(client: RuntimeClient, inputs: dict[str, list[str]]) -> str | None:
    """Return the path of the derived page, if one is proposed. A page gets one source at most."""
    corpus, catalogue = await client.cached(read_corpus), await client.cached(read_catalogue)
    a, b = map((await client.read_pages(inputs["paths"])).get, inputs["paths"])
    if not (a and b and (found := _find_derivation(a, b, corpus, catalogue.dialect))):
        return None
    derived, source, share = found
    if derived.path in inputs["proposed"] or not (link := catalogue.wikilink(source.path)):
        return None
    await client.try_submit(
        "{}: declare that it is derived from {}".format(*distinct_names(derived.path, source.path)),
        [Edit.set_field(derived, "derived_from", link)],
        reason=f'{share:.0%} of it repeats "{source.path}". With this field, it is checked'
        " again whenever that page changes.",
        key=f"derived {sorted(inputs['paths'])}",
        score=20 + 20 * share,
    )
    return derived.path


def _find_derivation(
    a: IndexedPage, b: IndexedPage, corpus: Corpus, dialect: Dialect
) -> tuple[IndexedPage, IndexedPage, float] | None:
    """Return the derived page, its source and the share that is repeated, or None if neither is."""
    shingles = {page.path: shingles_of(page.body) for page in (a, b)}
    shared = set.intersection(*shingles.values())
    if (
        len(shared) < MIN_REPEATED_WORDS
        or jaccard_similarity(*shingles.values()) >= DUPLICATE_SIMILARITY
    ):
        return None
    if corpus.is_boilerplate(shared):
        return None
    # The page that links to the other is taken as derived. Otherwise the shorter one is.
    derived, source = sorted(
        (a, b),
        key=lambda p: (({a.path, b.path} - {p.path}).isdisjoint(p.links_to), len(shingles[p.path])),
    )
    theirs = {" ".join(words_of(passage)) for passage in split_sentences_and_blocks(source.body)}
    passages = [words_of(passage) for passage in split_sentences_and_blocks(derived.body)]
    repeated = sum(
        len(words) for words in passages if len(words) >= 10 and " ".join(words) in theirs
    )
    if source.path in derived.links_to:
        quoting = repeated >= MIN_REPEATED_WORDS
    else:
        quoting = repeated >= 1.5 * MIN_REPEATED_WORDS and not _are_from_one_template(a, b, dialect)
    declared = any(canonical_key(name) == "derived_from" for name in derived.fields) or any(
        link.field in ("derived_from", "supersedes")
        and link.reaches in shingles
        and link.reaches != page.path
        for page in (a, b)
        for link in page.links
    )
    share = len(shared) / len(shingles[derived.path])
    if declared or not quoting or share < MIN_REPEATED_SHARE:
        return None
    return derived, source, share


def _are_from_one_template(a: IndexedPage, b: IndexedPage, dialect: Dialect) -> bool:
    """Whether they have similar names or the same headings, so neither derives from the other."""
    ours, theirs = (
        {fold(bare) for _, bare, _ in read_body(p.body, dialect).headings} for p in (a, b)
    )
    alike = len(ours & theirs) >= max(2, min(len(ours), len(theirs)) / 2)
    return alike or JaroWinkler.similarity(a.stem, b.stem) >= 0.85
