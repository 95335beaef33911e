from quietwork.extension import Extension
from support.folders import write
from support.http_servers import atom
from support.runtimes import (
    IMPORTS,
    MAINTENANCE,
    NO_AGENT,
    answer,
    health_when,
    logged,
    offered,
    open_workspace,
    run_once,
)


def importing(root, feed, extra=""):
    config = NO_AGENT.replace(
        f"{IMPORTS}.enabled = false", f'{IMPORTS}.sources = [{{ feed = "{feed}" }}]'
    )
    write(root, {"quietwork.toml": config + extra})


def test_an_untrusted_folder_contacts_nothing_until_the_user_answers(root, feeds, model, quietwork):
    feeds.files["/feed"], model.script = atom("News"), lambda _: {"summary": "In short."}
    importing(root, f"{feeds.url}/feed", f'categories.{IMPORTS}.model = "local"')
    (task,) = [task for task in quietwork.json("once")["tasks"] if task["name"] == IMPORTS]
    assert (task["status"], task["last_outcome"]) == ("idle", "waiting")
    assert "questions answer" in quietwork("once").stdout
    (question,) = quietwork.json("questions", "list")
    assert f"fetch {feeds.url}/feed" in question["text"]
    assert f'"scripted" at {model.url}/v1' in question["text"]
    assert quietwork.json("runs", "get", question["run_id"])["state"] == "waiting"
    assert feeds.statuses == model.requests == []

    run = quietwork.json("questions", "answer", question["id"], "always")
    assert (run["id"], run["state"], run["attempts"]) == (question["run_id"], "completed", 1)
    assert "Resumed with the answer" in quietwork("runs", "log", run["id"]).stdout
    category = quietwork.json("categories", "list")[-1]
    assert (category["grant"], category["tokens_today"], category["pending"]) == ("granted", 100, 1)
    assert "no open question" in quietwork.error("questions", "answer", question["id"], "deny")


async def test_an_answer_holds_for_its_run_or_for_those_exact_settings(root, feeds):
    feeds.files = {"/a": atom("A"), "/b": atom("A", "B")}
    importing(root, f"{feeds.url}/a")
    async with open_workspace(root, brief=True) as runtime:
        for word in ("once", "always"):
            assert (await run_once(runtime, IMPORTS)).state == "waiting"
            assert (await run_once(runtime, IMPORTS)).cause == "question"
            assert (await answer(runtime, word)).state == "completed"
        assert (await run_once(runtime, IMPORTS)).state == "completed"

        importing(root, f"{feeds.url}/b")
        assert (await run_once(runtime, IMPORTS)).state == "waiting"
        assert (await answer(runtime, "deny")).cause == "denied"
        assert (await run_once(runtime, IMPORTS)).cause == "denied"
        assert (len(feeds.statuses), len(await offered(runtime))) == (3, 1)


async def test_an_open_question_keeps_no_process_running_and_expires_after_a_week(
    root, feeds, clock
):
    importing(root, f"{feeds.url}/a", f'categories.{IMPORTS}.cadence = "0 0 1 1 *"')
    async with open_workspace(root, clock=clock) as runtime:
        await health_when(runtime, lambda h: h.task(IMPORTS).last_outcome == "waiting")
        (run,) = await runtime.runner.runs.list(task=IMPORTS)
        await Extension(runtime.runner).wait_until_blocked(run.id)
        await clock.advance("61s")
        assert runtime.supervisor.sidecar.stub is None
        await clock.suspend("6d")
        assert len(await runtime.supervisor.questions.open()) == 1
        await clock.suspend("1d")
        run = await runtime.runner.runs.wait(run.id)
        assert (run.state, run.cause, feeds.statuses) == ("skipped", "denied", [])
        assert len(await logged(runtime, kind="lapsed")) == 1
        assert (await run_once(runtime, IMPORTS)).state == "waiting"


async def test_a_week_on_an_untouched_workspace_starts_no_sidecar(world, clock):
    async with open_workspace(world, brief=True, clock=clock) as runtime:
        await runtime.run_once([], embeddings=False)
    async with open_workspace(world, clock=clock) as runtime:
        for _ in range(7 * 3):
            await clock.suspend("7h")
            await clock.advance("1h")
        runs = await runtime.runner.runs.list(task=MAINTENANCE)
        assert [run.cause for run in runs] == ["no_work"] * 7
        assert runtime.supervisor.sidecar.starts == 0


def test_changing_a_cadence_keeps_the_files_comments_and_encoding(root, quietwork):
    text = f'# Mine\r\n[categories.{MAINTENANCE}] # é\r\ncadence = "24h" # daily\r\n'
    write(root, {"quietwork.toml": text.encode("utf-16")})
    assert (
        quietwork.json("categories", "cadence", MAINTENANCE, "0 9 * * MON")["description"]
        == "At 09:00 on Monday"
    )
    quietwork("categories", "cadence", IMPORTS, "2h")
    expected = (
        text.replace("24h", "0 9 * * MON") + f'\r\n[categories.{IMPORTS}]\r\ncadence = "2h"\r\n'
    )
    assert "is not a duration" in quietwork.error("categories", "cadence", IMPORTS, "often")
    assert (root / "quietwork.toml").read_bytes() == expected.encode("utf-16")
    assert quietwork.json("categories", "revoke", MAINTENANCE)["active"] is False
    assert "its grant is revoked" in quietwork.error("once", "--only", MAINTENANCE)
