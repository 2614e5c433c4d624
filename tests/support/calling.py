"""Calls a WSGI or ASGI app as a server would, with no client in between to tidy the path."""

import asyncio
import json
from typing import NamedTuple
from wsgiref.validate import validator

from werkzeug.datastructures import Headers
from werkzeug.test import create_environ, run_wsgi_app


class Answer(NamedTuple):
    status: int
    headers: Headers
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def summary(self):
        """The status, with the error code or else the machine id."""
        return self.status, self.json.get("code") or self.json.get("machine")


def call_wsgi(app, method, path, headers, prefix):
    environ = create_environ(method=method)
    for name, value in headers:
        key = "HTTP_" + name.upper().replace("-", "_")
        environ[key] = f"{environ[key]},{value}" if key in environ and name != "Host" else value
    environ["SCRIPT_NAME"], environ["PATH_INFO"] = (
        part.encode().decode("latin-1") for part in (prefix, path)
    )
    body, status, response_headers = run_wsgi_app(validator(app), environ, buffered=True)
    return Answer(int(status[:3]), response_headers, b"".join(body))


def scope_for(path, headers=(), prefix="", **members):
    return {
        "type": "http",
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "http_version": "1.1",
        "method": "GET",
        "scheme": "http",
        "server": ("localhost", 80),
        "client": ("127.0.0.1", 1),
        "path": prefix + path,
        "raw_path": (prefix + path).encode(),
        "root_path": prefix,
        "query_string": b"",
        "headers": [(name.lower().encode(), value.encode("latin-1")) for name, value in headers],
        **members,
    }


def messages_from(app, scope, *incoming):
    async def converse():
        waiting, sent, answered = list(incoming), [], asyncio.Event()

        async def receive():
            if waiting:
                return waiting.pop(0)
            await answered.wait()  # as servers do once the response is complete
            return {"type": "http.disconnect"}

        async def send(message):
            sent.append(message)
            if message["type"] == "http.response.body" and not message.get("more_body"):
                answered.set()

        async with asyncio.timeout(60):
            await app(scope, receive, send)
        return sent

    return asyncio.run(converse())


def call_asgi(app, method, path, headers, prefix):
    scope = scope_for(path, headers, prefix, method=method)
    start, *rest = messages_from(app, scope, {"type": "http.request"})
    response_headers = Headers(
        [(name.decode(), value.decode()) for name, value in start["headers"]]
    )
    return Answer(start["status"], response_headers, b"".join(m.get("body", b"") for m in rest))
