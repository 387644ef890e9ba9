"""Start the real command, and talk to it over the loopback address."""

import http.client
import json
import subprocess
import sys
from typing import NamedTuple
from urllib.parse import urlencode, urlsplit


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def text(self):
        return self.body.decode()

    def json(self):
        return json.loads(self.body)


class Server:
    def __init__(self, *arguments, port=0, **options):
        self.arguments = arguments
        self.options = options
        self.start(port)

    def start(self, port):
        line = [sys.executable, "-m", "csforest", *map(str, self.arguments), "--port", str(port)]
        self.process = subprocess.Popen(line, stdout=subprocess.PIPE, text=True, **self.options)
        self.address = self.process.stdout.readline().strip()
        parts = urlsplit(self.address)
        self.port = parts.port
        self.base = f"http://127.0.0.1:{self.port}"
        self.key = parts.query.removeprefix("key=")
        assert self.port, "The command did not start."

    def stop(self, kill=False):
        self.process.kill() if kill else self.process.terminate()
        self.process.stdout.close()
        return self.process.wait(30)

    def restart(self):
        self.stop(kill=True)
        self.start(self.port)

    def connect(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)

    def ask(self, path, body=None, headers=(), method=None):
        connection = self.connect()
        try:
            method = method or ("GET" if body is None else "POST")
            connection.request(method, path, body, dict(headers))
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())
        finally:
            connection.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


class App(Server):
    def __init__(self, folder, *more):
        super().__init__("review", folder, "--no-browser", *more)

    @property
    def cookie(self):
        return {"Cookie": f"csforest-{self.port}={self.key}"}

    def get(self, path, **headers):
        return self.ask(path, headers=self.cookie | headers)

    def post(self, path, **fields):
        kind = {"Content-Type": "application/x-www-form-urlencoded"}
        return self.ask(path, urlencode(fields), self.cookie | kind)

    def upload(self, files):
        parts = [
            b'--cut\r\nContent-Disposition: form-data; name="files"; filename="%s"\r\n\r\n%s\r\n'
            % (name.encode(), content)
            for name, content in files.items()
        ]
        kind = {"Content-Type": "multipart/form-data; boundary=cut"}
        return self.ask("/do/add", b"".join([*parts, b"--cut--\r\n"]), self.cookie | kind)
