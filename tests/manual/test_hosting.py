"""The exchange on the hosting page, played against a real `quietwork serve`."""

import json
import re
import subprocess
from pathlib import Path
from queue import SimpleQueue

import grpc
from google.protobuf import json_format, message_factory

from quietwork_proto import control_pb2, control_pb2_grpc
from support.commands import QUIETWORK
from support.manual import blocks, page, transcripts

PAGE = page("hosting.md")
METHODS = control_pb2.DESCRIPTOR.services_by_name["Control"].methods_by_name


def request(method, text):
    return json_format.Parse(text, message_factory.GetMessageClass(METHODS[method].input_type)())


def assert_as_shown(message, text):
    received = json_format.MessageToDict(message, preserving_proto_field_name=True)
    shown = json.loads(text)
    varying = {name: "…" for name, value in shown.items() if value == "…"}
    assert received | varying == shown


def play(control, token):
    options = {"metadata": [("authorization", f"Bearer {token}")], "timeout": 60}
    outgoing, responses = SimpleQueue(), {}
    incoming = control.Host(iter(outgoing.get, None), **options)
    messages = re.findall(r"([→←]) (\w+) ([^→←]*)", "".join(blocks("grpc", PAGE)))
    try:
        for arrow, method, text in messages:
            if (arrow, method) == ("→", "Host"):
                outgoing.put(request(method, text))
            elif arrow == "→":
                responses[method] = getattr(control, method)(request(method, text), **options)
            elif text.strip() == "end of stream":
                assert list(incoming) == []
            else:
                assert_as_shown(next(incoming) if method == "Host" else responses.pop(method), text)
    finally:
        outgoing.put(None)
    assert incoming.done()


def test_the_documented_exchange_is_what_the_runtime_says(root):
    ((command, shown),) = transcripts(PAGE)
    words = [root if word == "PATH" else word for word in command.split()[1:]]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*QUIETWORK, *words], **pipes) as runtime:
        endpoint, expected = json.loads(runtime.stdout.readline()), json.loads(shown)
        assert (list(endpoint), endpoint["protocol"]) == (list(expected), expected["protocol"])
        # As the page says, and not through `dial`, which a host in another language lacks.
        with grpc.insecure_channel(endpoint["address"], [("grpc.enable_http_proxy", 0)]) as channel:
            play(control_pb2_grpc.ControlStub(channel), Path(endpoint["token_file"]).read_text())
    assert runtime.returncode == 0
