"""Search, with the real model."""

import asyncio
import shutil

import psutil
import pytest
from huggingface_hub import hf_hub_download

from quietwork_workspace.notes.search.embedding_worker import Embedder
from quietwork_workspace.process.child_process import ChildProcessFailed
from support.folders import chain, copy_world, write
from support.process_checks import assert_gone, assert_low_priority
from support.runtimes import NO_AGENT, health_when, open_workspace, warnings_of

MODEL = "Xenova/all-MiniLM-L6-v2"


@pytest.fixture
def embedded(home, monkeypatch):
    """Switches embeddings on, and lists the texts that are sent to the worker."""
    write(home, {"config.toml": ""})
    texts, embed = [], Embedder.embed
    monkeypatch.setattr(Embedder, "embed", lambda *a: texts.extend(a[2]) or embed(*a))
    return texts


async def found(runtime, text):
    return [hit.page for hit in (await runtime.search(text, 5))[0]]


async def test_search_finds_by_meaning_and_only_changed_chunks_are_embedded_again(
    root, home, embedded, clock
):
    long = "".join(
        f"# Part {n}\n\n{'Salt is dried in pans by the shore. ' * 5}{n}\n\n" for n in range(3)
    )
    write(copy_world(root), {"Salt.md": long})
    async with open_workspace(root, brief=True, clock=clock) as runtime:
        await runtime.index.sync()
        assert await found(runtime, "who steers wagons?") == []
        await runtime.embedding.catch_up()
        assert (await found(runtime, "who steers wagons?"))[0] == "People/Brannoch Hale.md"

        write(root, {"Salt.md": long.replace("Part 1", "Part one")})
        embedded.clear()
        await runtime.index.sync()
        await runtime.embedding.catch_up()
        assert [text[:14] for text in embedded] == ["Part 0: Part o"]

        worker = psutil.Process(runtime.embedding.embedder.pid)
        assert_low_priority(worker)
        await clock.advance("61s")
        await asyncio.to_thread(assert_gone, [worker])

        (folder := home / "model").mkdir()
        for name in ("tokenizer.json", "onnx/model_quantized.onnx"):
            shutil.copy(hf_hub_download(MODEL, name, local_files_only=True), folder)
        write(home, {"config.toml": f"embedding.model = '{folder}'"})
        await runtime.load_config()
        await runtime.embedding.catch_up()
        assert len(embedded) > 13
        assert (await found(runtime, "who steers wagons?"))[0] == "People/Brannoch Hale.md"


async def test_a_backlog_survives_a_restart_and_a_saved_page_goes_first(root, embedded):
    write(root, {**chain(400), "quietwork.toml": f'embedding.debounce = "10ms"\n{NO_AGENT}'})
    async with open_workspace(root, brief=True) as runtime:
        await runtime.index.sync()
    assert embedded == []
    async with open_workspace(root) as runtime:
        health = await health_when(runtime, lambda h: h.task("embedding").progress)
        assert health.task("embedding").progress.total == 400
        write(root, {"Fresh.md": "Just saved."})
        await runtime.index.sync(["Fresh.md"])
        position = len(embedded)
        await health_when(runtime, lambda _: "Fresh: Just saved." in embedded)
        assert embedded.index("Fresh: Just saved.") - position <= 1


async def test_without_the_model_search_uses_full_text_and_health_says_why(world, home):
    write(home, {"config.toml": f"embedding.model = '{home / 'nowhere'}'"})
    async with open_workspace(world, brief=True) as runtime:
        await runtime.index.sync()
        await runtime.embedding.catch_up()
        assert (
            "nowhere has no tokenizer.json"
            in warnings_of(runtime.runner.health())["embedding_model"]
        )
        assert await found(runtime, "harbourmasters") == ["Places/Gullhaven.md"]


def test_any_text_is_a_query_in_any_script(root, quietwork):
    pages = {
        "ja.md": "京都の古い寺を訪ねた。",
        "ru.md": "Старая КРЕПОСТЬ",
        "fr.md": "Un cafe\u0301 noir",
    }
    write(root, {**pages, "hi.md": "पुराना किला", "c.md": "Notes on C++ AND more"})
    for query, page in {
        "古い寺": "ja",
        "крепость": "ru",
        "CAFÉ": "fr",
        "किला": "hi",
        'c++ "': "c",
    }.items():
        (hit,) = quietwork.json("search", query)
        assert hit["page"] == f"{page}.md"
        assert hit["score"] > 0
        assert hit["snippet"] == (root / hit["page"]).read_text("utf-8")
    for query in (
        '"',
        "*",
        "",
        "NEAR(x y)",
        "title:x",
        "-x",
        "'; DROP TABLE words",
        "\0",
        "😀",
        "^" * 9999,
    ):
        assert quietwork.json("search", query) == []


async def test_a_models_own_pooling_is_used_or_it_is_refused(tmp_path, clock):
    for file in ("tokenizer.json", "onnx/model_quantized.onnx"):
        shutil.copy(hf_hub_download(MODEL, file), tmp_path)

    async def embed(mode):
        write(tmp_path, {"1_Pooling/config.json": f'{{"pooling_mode_{mode}": true}}'})
        try:
            return await (embedder := Embedder(tmp_path, clock)).embed(str(tmp_path), ["A keep."])
        finally:
            embedder.dismiss()

    assert await embed("mean_tokens") != await embed("cls_token")
    with pytest.raises(ChildProcessFailed, match="it pools by lasttoken"):
        await embed("lasttoken")
