"""Each provider's real client, against the errors and odd replies that its server documents."""

import json
from contextlib import asynccontextmanager
from datetime import timedelta

import pytest

from quietwork import Cron
from quietwork.extension import Extension
from support.folders import write
from support.http_servers import http_server
from support.runtimes import PROPOSALS, answer, offered, open_workspace, run_once, warnings_of

READ = ("read_page", {"page": "a.md"})


def reply(body, status=200, **headers):
    return status, {"content-type": "application/json", **headers}, json.dumps(body).encode()


def error(status, message, code=None, **headers):
    return reply({"error": {"message": message, "code": code}}, status, **headers)


def completion(content, finish="stop", call=None, **more):
    message = {"role": "assistant", "content": content, **more}
    if call:
        function = {"name": call[0], "arguments": json.dumps(call[1])}
        signed = {"extra_content": {"google": {"thought_signature": "signed"}}}
        message["tool_calls"] = [{"id": "c1", "type": "function", "function": function, **signed}]
    usage = {"prompt_tokens": 100, "completion_tokens": 4096, "total_tokens": 4196}
    choice = {"index": 0, "message": message, "finish_reason": finish}
    return reply({"id": "r", "object": "chat.completion", "choices": [choice], "usage": usage})


def claude(*content, stop="end_turn"):
    message = {"id": "m", "type": "message", "role": "assistant", "model": "m", "content": content}
    return reply(
        message | {"stop_reason": stop, "usage": {"input_tokens": 100, "output_tokens": 4096}}
    )


def llama(content, reason="stop", **more):
    message = {"role": "assistant", "content": content, **more}
    counts = {"prompt_eval_count": 100, "eval_count": 4096}
    return reply({"message": message, "done": True, "done_reason": reason, **counts})


def response(*output):
    usage = {"input_tokens": 9, "output_tokens": 1, "total_tokens": 10}
    return reply(
        {
            "id": "resp_1",
            "object": "response",
            "status": "completed",
            "model": "m",
            "created_at": 0,
            "output": output,
            "usage": usage,
        }
    )


class Server:
    """Gives its replies in order, and then repeats the last."""

    def __init__(self):
        self.replies, self.bodies, self.requests = [], [], []

    def __call__(self, request, body):
        self.requests.append(request)
        self.bodies.append(json.loads(body))
        return self.replies.pop(0) if len(self.replies) > 1 else self.replies[0]


@pytest.fixture
def server():
    with http_server(server := Server()) as server.url:
        yield server


@pytest.fixture
def workspace(root, home, server):
    @asynccontextmanager
    async def opened(provider, *replies, url=None, more="", clock=None):
        server.replies = list(replies)
        profile = f'provider = "{provider}"\nmodel = "m"\nbase_url = "{url or server.url}"\n{more}'
        write(home, {"config.toml": f"embedding.enabled = false\n[models.local]\n{profile}"})
        pages = dict.fromkeys(("a.md", "b.md"), "We pass [[Alder]] and [[Birch]]. [ ] Go.")
        write(root, pages | {"quietwork.toml": f'categories.{PROPOSALS}.model = "local"'})
        async with open_workspace(root, brief=True, clock=clock) as runtime:
            yield runtime

    return opened


async def prompt(runtime, patience=timedelta.max):
    run = await runtime.runner.runs.submit("prompt", {"prompt": "Look."})
    return await Extension(runtime.runner).wait_until_blocked(run.id, patience)


async def drafts(runtime):
    if (await run_once(runtime, PROPOSALS)).state == "waiting":
        await answer(runtime)
    return sum("Drafted." in candidate.diff for candidate in await offered(runtime))


DRAFT = json.dumps({"body": "Drafted."})
HALF = '{"body": "Drafted. And th'


@pytest.mark.parametrize(
    ("provider", "replies"),
    [
        (
            "openai",
            [completion(HALF, "length"), completion(None, "content_filter"), completion("")],
        ),
        (
            "anthropic",
            [
                claude({"type": "text", "text": HALF}, stop="max_tokens"),
                claude(stop="refusal"),
                claude(),
            ],
        ),
        ("ollama", [llama(HALF, "length"), None, llama("<think>Hm.</think>")]),
    ],
)
async def test_an_incomplete_reply_is_rejected_and_its_tokens_are_counted(
    workspace, server, provider, replies
):
    async with workspace(provider, replies[0]) as runtime:
        assert await drafts(runtime) == 0
        assert runtime.supervisor.models.today() == (2, 2 * 4196)
        for given, why in zip(replies, ("cut off", "filter", "empty"), strict=True):
            if given:
                server.replies = [given]
                run = await prompt(runtime)
                assert (run.state, run.tokens, why in run.error) == ("failed", 4196, True)


@pytest.mark.parametrize(
    ("provider", "done"),
    [
        ("openai", completion("Ok")),
        ("anthropic", claude({"type": "text", "text": "Ok"})),
        ("ollama", llama("Ok")),
    ],
)
@pytest.mark.afresh
async def test_text_and_keys_go_only_where_the_profile_says(
    workspace, server, monkeypatch, provider, done
):
    with http_server(other := Server()) as other.url:
        other.replies = [done]
        for name in (
            "http_proxy",
            "ALL_PROXY",
            "OPENAI_PROXY",
            "ANTHROPIC_PROXY",
            "OPENAI_BASE_URL",
        ):
            monkeypatch.setenv(name, other.url)
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        for name in ("OLLAMA_API_KEY", "OPENAI_API_KEY", "OPENAI_ORG_ID", "ANTHROPIC_AUTH_TOKEN"):
            monkeypatch.setenv(name, "secret")
        monkeypatch.setenv("ANTHROPIC_CUSTOM_HEADERS", "x-token: secret")
        async with workspace(provider, done, (307, {"location": other.url}, b"")) as runtime:
            assert (await prompt(runtime)).state == "completed"
            assert f"redirects to {other.url}" in (await prompt(runtime)).error
    assert other.requests == []
    assert "secret" not in str(server.requests[0].headers)


async def test_a_run_waits_as_long_as_the_server_says(workspace, server):
    async with workspace("openai", error(429, "Slow down", **{"retry-after": "300"})) as runtime:
        run = await prompt(runtime, timedelta(seconds=30))
        assert (run.state, len(server.bodies)) == ("queued", 1)
        assert run.due_at - run.failures[0].at == timedelta(seconds=300)
        await runtime.run_once([PROPOSALS], embeddings=False)
        (question,) = await runtime.supervisor.questions.open()
        await runtime.supervisor.questions.answer(question.id, "always")
        await runtime.run_once([PROPOSALS], embeddings=False)
        run = (await runtime.runner.runs.list(task=PROPOSALS))[-1]
        assert run.due_at - run.failures[0].at == timedelta(seconds=300)
        assert len(await offered(runtime)) == 2


@pytest.mark.parametrize(
    ("provider", "replies"),
    [
        (
            "openai",
            [error(408, "Late"), error(200, "Provider returned error", 502), completion("Ok")],
        ),
        (
            "ollama",
            [reply({"error": "runner crashed"}), reply({"error": "late"}, 408), llama("Ok")],
        ),
    ],
)
async def test_a_transient_failure_is_retried(workspace, provider, replies):
    async with workspace(provider, *replies) as runtime:
        assert (await prompt(runtime)).result["answer"] == "Ok"


async def test_truncated_json_is_not_used_as_a_draft(workspace):
    async with workspace("openai", completion(HALF)) as runtime:
        assert await drafts(runtime) == 0


async def test_flagged_input_fails_only_its_own_call(workspace):
    async with workspace(
        "openai", error(403, "Your input was flagged"), completion(DRAFT)
    ) as runtime:
        assert await drafts(runtime) == 1
        (run,) = await runtime.runner.runs.list(task=PROPOSALS)
        assert any("was flagged" in entry.text for entry in await runtime.runner.runs.log(run.id))
        assert runtime.runner.health().healthy


@pytest.mark.parametrize(
    "refusal",
    [
        error(402, "No credit"),
        error(400, "No credit"),
        error(429, "No credit", "insufficient_quota"),
    ],
)
async def test_health_reports_a_failing_model_and_drafting_resumes_when_it_recovers(
    workspace, server, refusal
):
    async with workspace("openai", refusal) as runtime:
        assert await drafts(runtime) == 0
        assert "No credit" in warnings_of(runtime.runner.health())["model_failing"]
        server.replies = [completion(DRAFT)]
        assert await drafts(runtime) == 2
        assert runtime.runner.health().healthy


async def test_lack_of_credit_is_reported_as_that_and_never_retried(workspace, server):
    def anthropics(status, message, **more):
        return reply({"error": {"type": "rate_limit_error", "message": message, **more}}, status)

    refusals = {
        "openai": [
            error(429, "Pay.", "credit_balance_exhausted"),
            error(429, "Pay.", "project_spend_limit_exceeded"),
            error(429, "Pay.", "organization_usage_limit_exceeded"),
            reply({"error": {"message": "Pay.", "type": "insufficient_quota"}}, 429),
        ],
        "anthropic": [
            anthropics(429, "Pay.", details={"error_code": "enforced_spend_limit_reached"}),
            anthropics(400, "You have reached your specified workspace API usage limits."),
        ],
    }
    for provider, replies in refusals.items():
        async with workspace(provider) as runtime:
            for refusal in replies:
                server.replies, server.bodies = [refusal], []
                run = await prompt(runtime)
                assert (run.state, run.attempts, len(server.bodies)) == ("failed", 1, 1)
                assert "out of credit" in run.error
                assert "out of credit" in warnings_of(runtime.runner.health())["model_failing"]


async def test_no_draft_is_made_from_truncated_sources(workspace, server, root):
    write(root, {f"{n}.md": f"{'東京 ' * 60}[[Alder]] {'東京 ' * 60}" for n in range(8)})
    async with workspace("ollama", llama(DRAFT), more="context_tokens = 1024") as runtime:
        assert await drafts(runtime) == 1
        (run,) = await runtime.runner.runs.list(task=PROPOSALS)
        assert any("does not fit" in entry.text for entry in await runtime.runner.runs.log(run.id))
    assert "東京" not in str(server.bodies)


async def test_only_a_true_overflow_trims_a_conversation(workspace, server):
    async with workspace("openai", completion("Ok")) as runtime:
        arguments = {"prompt": "Look.", "mode": "continuation"}
        task = await runtime.runner.schedules.create("prompt", Cron("@yearly"), arguments)

        async def turn(*replies):
            server.replies = [*replies, completion("Ok")]
            run = await runtime.runner.schedules.run_now(task.id)
            run = await Extension(runtime.runner).wait_until_blocked(run.id)
            return run.state, str(server.bodies[-1]["messages"]).count("Look.")

        assert [await turn(), await turn()] == [("completed", 1), ("completed", 2)]
        assert await turn(error(400, "Unknown parameter")) == ("failed", 3)
        assert await turn() == ("completed", 4)
        assert (await turn(error(400, "the request exceeds the available context size")))[1] < 5


async def test_ollama_is_sent_a_context_size_and_prompts_fit_it(workspace, server, root):
    read = llama(
        "", tool_calls=[{"function": {"name": "read_page", "arguments": {"page": "c.md"}}}]
    )
    write(root, {"c.md": "word " * 2000})
    async with workspace(
        "ollama", *[read] * 4, llama("Ok"), more="context_tokens = 8192"
    ) as runtime:
        assert (await prompt(runtime)).state == "completed"
    last = server.bodies[-1]
    assert last["options"]["num_ctx"] == 8192
    assert len(json.dumps(last)) < 8192 * 3
    assert last["messages"][1]["content"].startswith("Look.")


async def test_through_ollama_an_argument_that_looks_like_json_stays_text(workspace):
    change = {"page": "a.md", "old": "[ ]", "new": "[x]", "summary": "Tick"}
    call = llama("", tool_calls=[{"function": {"name": "propose_change", "arguments": change}}])
    async with workspace("ollama", call, llama("Ok")) as runtime:
        await prompt(runtime)
        assert "[x] Go." in (await offered(runtime))[0].diff


async def test_a_models_thinking_goes_back_to_it_and_stays_out_of_the_answer(workspace, server):
    first = completion(None, "tool_calls", READ, reasoning_content="Hm.")
    async with workspace("openai", first, completion("<think>So.</think>\n\nOk")) as runtime:
        assert (await prompt(runtime)).result["answer"] == "Ok"
    sent = server.bodies[-1]["messages"][2]
    assert sent["reasoning_content"] == "Hm."
    assert sent["tool_calls"][0]["extra_content"]["google"]["thought_signature"] == "signed"

    thought = {"type": "thinking", "thinking": "Hm.", "signature": "signed"}
    use = {"type": "tool_use", "id": "t1", "name": READ[0], "input": READ[1]}
    replies = claude(thought, use, stop="tool_use"), claude(thought, {"type": "text", "text": "Ok"})
    async with workspace("anthropic", *replies) as runtime:
        assert (await prompt(runtime)).result["answer"] == "Ok"
    assert server.bodies[-1]["messages"][1]["content"] == [thought, use]


@pytest.mark.afresh
async def test_at_openais_own_address_the_responses_api_is_used(workspace, server, monkeypatch):
    """The server stands in as the proxy, so that nothing leaves this machine."""
    monkeypatch.setenv("http_proxy", server.url)
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.setenv(name, "")
    thought = {"type": "reasoning", "id": "rs_1", "summary": [], "encrypted_content": "sealed"}
    call = {
        "type": "function_call",
        "id": "fc_1",
        "call_id": "c1",
        "name": READ[0],
        "arguments": json.dumps(READ[1]),
    }

    def says(text):
        content = [{"type": "output_text", "text": text, "annotations": []}]
        return response({"type": "message", "id": "msg_1", "role": "assistant", "content": content})

    replies = response(thought, call), says("Ok"), says(DRAFT)
    async with workspace("openai", *replies, url="http://api.openai.com/v1") as runtime:
        assert (await prompt(runtime)).result["answer"] == "Ok"
        assert await drafts(runtime) == 2
    assert {request.path for request in server.requests} == {"http://api.openai.com/v1/responses"}
    assert server.bodies[1]["store"] is False
    assert "sealed" in json.dumps(server.bodies[1]["input"])


async def test_options_that_a_server_rejects_are_dropped(workspace, server):
    replies = (
        error(422, "Extra inputs are not permitted: max_completion_tokens"),
        error(400, "This response_format type is unavailable now"),
        completion(f"```json\n{DRAFT}\n```"),
    )
    async with workspace("openai", *replies) as runtime:
        assert await drafts(runtime) == 2
    assert len(server.bodies) == 4
    assert server.bodies[-1].keys() & {
        "max_tokens",
        "max_completion_tokens",
        "response_format",
    } == {"max_tokens"}
