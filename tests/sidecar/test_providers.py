"""The Anthropic and Ollama clients, against local servers that speak their protocols."""

import json

from support.folders import write
from support.http_servers import http_server

JSON = {"content-type": "application/json"}


def profile(provider, model, url):
    settings = f'provider = "{provider}"\nmodel = "{model}"\nbase_url = "{url}"\n'
    return {"config.toml": f"embedding.enabled = false\n[models.local]\n{settings}"}


def test_anthropic_drafts_with_a_model_that_cannot_be_made_to_call_a_tool(root, home, quietwork):
    def answer(request, body):
        text = '{"body": "Drafted."}' if "json_schema" in body.decode() else "Gladly."
        message = {"id": "m", "type": "message", "role": "assistant", "model": "m"}
        message |= {"content": [{"type": "text", "text": text}], "stop_reason": "end_turn"}
        usage = {"input_tokens": 9, "output_tokens": 1}
        return 200, JSON, json.dumps(message | {"usage": usage}).encode()

    write(root, dict.fromkeys(("a.md", "b.md"), "We pass [[Alder]] on the way."))
    write(root, {"quietwork.toml": 'categories.content_proposals.model = "local"'})
    with http_server(answer) as url:
        write(home, profile("anthropic", "claude-sonnet-5-5", url))
        quietwork("once", "--only", "content_proposals")
        quietwork("questions", "answer", 1, "once")
    (candidate,) = quietwork.json("candidates", "list")
    assert "+Drafted." in quietwork("candidates", "show", candidate["id"]).stdout


def test_ollama_is_retried_after_a_dropped_connection_and_its_text_stays_text(
    root, home, quietwork
):
    change = {"page": "a.md", "old": "[1]", "new": '{"a": 1}', "summary": "Data"}
    call = {"function": {"name": "propose_change", "arguments": change}}
    replies = [None, {"content": "", "tool_calls": [call]}, {"content": "Done."}]

    def answer(request, body):
        if (reply := replies.pop(0)) is None:
            request.connection.shutdown(2)
        message = {"role": "assistant", **(reply or {})}
        return (
            200,
            JSON,
            json.dumps({"message": message, "done": True, "done_reason": "stop"}).encode(),
        )

    write(root, {"a.md": "It is [1].\n"})
    with http_server(answer) as url:
        write(home, profile("ollama", "any", url))
        task = quietwork.json("schedules", "prompt", "Edit.", "--cron", "@yearly")["id"]
        run = quietwork.json("schedules", "run-now", task)
    assert (run["state"], run["attempts"]) == ("completed", 2)
    assert '+It is {"a": 1}.' in quietwork("candidates", "show", 1).stdout
