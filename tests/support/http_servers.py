"""A feed server and a scripted chat model, on loopback."""

import json
import select
import socket
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import BaseRequestHandler, ThreadingTCPServer


@contextmanager
def http_server(answer, tls=None):
    """`answer` takes the handler and the body, and gives a status, headers and bytes."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, headers, data = answer(
                self, self.rfile.read(int(self.headers.get("content-length", 0)))
            )
            with suppress(OSError):
                self.send_response(status)
                for name, value in {**headers, "content-length": len(data)}.items():
                    self.send_header(name, str(value))
                self.end_headers()
                self.wfile.write(data)

        do_POST = do_GET

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def socks_proxy(url):
    """A SOCKS proxy that connects every client to `url`.

    Yields its port and the requested hosts.
    """
    hosts = []

    class Handler(BaseRequestHandler):
        def handle(self):
            caller = self.request
            caller.recv(512)
            caller.sendall(b"\5\0")
            hosts.append(caller.recv(512)[5:-2].decode())
            caller.sendall(b"\5\0\0\1" + bytes(6))
            port = int(url.rpartition(":")[2])
            with socket.create_connection(("127.0.0.1", port)) as served, suppress(OSError):
                other = {caller: served, served: caller}
                while data := (ready := select.select(other, [], [])[0][0]).recv(65536):
                    other[ready].sendall(data)

    with ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.server_address[1], hosts
        finally:
            server.shutdown()


def atom(*titles):
    entries = "".join(
        f"<entry><id>urn:{number}</id><title>{title}</title>"
        f"<link href='https://example.org/{number}'/>"
        f"<content type='html'>News &lt;b&gt;{number}&lt;/b&gt;</content></entry>"
        for number, title in enumerate(titles)
    )
    return f"<feed xmlns='http://www.w3.org/2005/Atom'><title>News</title>{entries}</feed>".encode()


class Feeds:
    """Serves `files` by path. A value may be bytes, or a function that gives the whole answer."""

    def __init__(self):
        self.files, self.statuses, self.ended = {}, [], threading.Event()

    def __call__(self, request, body):
        content = self.files.get(request.path, lambda: (404, {}, b""))
        if callable(content):
            answer = content()
        elif request.headers.get("if-none-match") == (tag := f'"{hash(content)}"'):
            answer = 304, {}, b""
        else:
            answer = 200, {"etag": tag, "content-type": "application/atom+xml"}, content
        self.statuses.append(answer[0])
        return answer


class ScriptedModel:
    """Speaks OpenAI's chat protocol. `script` takes each request, and gives one of:

    text; a dict, sent as JSON; a `(tool, arguments)` call; or an HTTP status.
    """

    def __init__(self):
        self.script, self.requests, self.keys = None, [], []
        self.counted = 0
        """What it reports as the prompt's tokens."""
        self.hold_at, self.held, self.released = None, threading.Event(), threading.Event()

    def profile(self, extra=""):
        settings = f'provider = "openai"\nmodel = "scripted"\nbase_url = "{self.url}/v1"\n'
        return f"embedding.enabled = false\n[models.local]\n{settings}{extra}"

    def __call__(self, request, body):
        self.requests.append(asked := json.loads(body))
        self.keys.append(request.headers.get("authorization"))
        if len(self.requests) == self.hold_at:
            self.held.set()
            self.released.wait()
        reply, message = self.script(asked), {"role": "assistant", "content": None}
        if isinstance(reply, int):
            error = {"error": {"message": f"no: {self.keys[-1]}"}}
            return reply, {"content-type": "application/json"}, json.dumps(error).encode()
        if isinstance(reply, tuple):
            call = {"name": reply[0], "arguments": json.dumps(reply[1])}
            message["tool_calls"] = [
                {"id": f"c{len(self.requests)}", "type": "function", "function": call}
            ]
        else:
            message["content"] = reply if isinstance(reply, str) else json.dumps(reply)
        answer = {
            "id": f"r{len(self.requests)}",
            "object": "chat.completion",
            "created": 0,
            "model": "scripted",
            "choices": [{"index": 0, "message": message, "finish_reason": "stop"}],
            "usage": {
                "prompt_tokens": self.counted,
                "completion_tokens": 100,
                "total_tokens": 100 + self.counted,
            },
        }
        return 200, {"content-type": "application/json"}, json.dumps(answer).encode()


def schema_of(request):
    return request["response_format"]["json_schema"]["name"]


def said_in(request):
    return "\n".join(str(message["content"]) for message in request["messages"])
