"""An HTTP server on loopback, and the real qiskit-ibm-runtime client, set to reach that and nothing else."""

import base64
import json
import os
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock
from urllib.parse import parse_qs, urlparse

from qshotopt.execution import remote

TOKEN = "dummy-api-key-0123456789"
CRN = "crn:v1:bluemix:public:quantum-computing:us-east:a/0:0::"
SILENCE = 0  # In place of a status: the connection stays open, and nothing comes back.

_allowed = []  # The addresses of the open fake services.


def _refuse_other_sockets(event, args):
    if not _allowed:
        return
    if event in ("socket.connect", "socket.sendto"):
        address = args[1]
    elif event == "socket.getaddrinfo":
        address = args[:2]
    else:
        return
    if address not in _allowed:
        raise RuntimeError(f"Only the fake service may be reached, not {address!r}.")


sys.addaudithook(_refuse_other_sockets)


def error(status, message, code=0):
    return status, {"errors": [{"message": message, "code": code}]}


def access_token():
    now = int(time.time())
    parts = [{"alg": "none"}, {"iat": now, "exp": now + 3600}, "unsigned"]
    token = ".".join(base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") for part in parts)
    return {"access_token": token, "refresh_token": "none", "expires_in": 3600, "expiration": now + 3600}


class _Handler(BaseHTTPRequestHandler):
    def respond(self):
        body = self.rfile.read(int(self.headers.get("Content-Length") or 0))
        url = urlparse(self.path)
        try:
            status, content = self.server.answer(self.command, url.path, body, parse_qs(url.query))
        except Exception as fault:  # A fault of the fake must fail the test, and not pass for an outage.
            self.server.faults.append(fault)
            status, content = error(400, repr(fault))
        if status == SILENCE:
            self.server.closing.wait()
            return
        payload = (content if isinstance(content, str) else json.dumps(content)).encode()
        with suppress(ConnectionError):  # A test may have killed the client.
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(payload)))
            self.end_headers()
            self.wfile.write(payload)

    do_GET = do_POST = do_PATCH = do_DELETE = respond

    def log_message(self, *args):
        pass


@contextmanager
def client(url):
    """A real `QiskitRuntimeService` for the fake at `url`, with every pause cut short."""
    from qiskit_ibm_runtime import QiskitRuntimeService
    from qiskit_ibm_runtime.api.session import PostForcelistRetry

    environment = {
        "IAM_URL": url,
        "GLOBAL_SEARCH_URL": url,
        "GLOBAL_CATALOG_URL": f"{url}/catalog",
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
        "USAGE_DATA_OPT_OUT": "True",
    }
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, environment))
        _allowed.append(address := ("127.0.0.1", urlparse(url).port))
        stack.callback(_allowed.remove, address)
        stack.enter_context(mock.patch.object(PostForcelistRetry, "get_backoff_time", lambda self: 0))
        stack.enter_context(mock.patch.object(remote, "_sleep", lambda seconds: time.sleep(0.001)))
        yield QiskitRuntimeService(
            channel="ibm_quantum_platform", token=TOKEN, url=url, instance=CRN, url_resolver=lambda *_: url
        )


@contextmanager
def serving(answer):
    """The URL of a server that responds with `answer(method, path, body, query)`: a status and a content."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.answer, server.faults, server.closing = answer, [], threading.Event()
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.closing.set()
            server.shutdown()
            if server.faults:
                raise server.faults[0]
