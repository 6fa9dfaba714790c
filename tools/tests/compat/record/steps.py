"""Takes steps with a release's command, and notes each with its outcome.

`../step.rs` says what the steps and the ways of comparing mean, and takes the same steps again.
"""

import json
import os
import shutil
import socket
import subprocess
import time
from collections.abc import Mapping
from http.client import HTTPConnection
from pathlib import Path
from typing import Literal

Format = Literal["json", "json-lines", "csv", "help", "metrics"]
Loose = Mapping[str, Literal["type", "optional", "grows", "shrinks"]]

# The release works here, so this is the one path that its files can hold.
FOLDER = Path("/tmp/dagrt-fixture")
LIMIT_S = 60


class Steps:
    def __init__(self, dagrt: Path, release: Path) -> None:
        self.noted: list[dict[str, object]] = []
        self._release = release
        self._env = {"PATH": f"{dagrt.parent}:{os.environ['PATH']}"}
        self._service: subprocess.Popen[bytes] | None = None
        self._connections: list[socket.socket] = []

    def needs(self, need: Literal["cc", "root", "realtime"]) -> None:
        self._note("needs", need=need)

    def sh(
        self,
        command: str,
        code: int = 0,
        form: Format | None = None,
        loose: Loose | None = None,
    ) -> str:
        said = subprocess.run(
            ["sh", "-c", command],
            cwd=FOLDER,
            env=self._env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            timeout=LIMIT_S,
            check=False,
        )
        if said.returncode != code:
            raise SystemExit(f"`{command}` exits with {said.returncode}: {said.stderr}")
        output = _output(said.stdout, form, loose or {}) if form else None
        self._note("sh", command=command, exit=code, output=output)
        return said.stdout

    def wait_until(self, condition: str) -> None:
        self.sh(f"until {condition}; do sleep 0.01; done")

    def keep(self, name: str) -> None:
        """Stores a file that the release has written. Later steps find it under `stored/`."""
        for folder in (self._release, FOLDER):
            target = folder / "stored" / name
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(FOLDER / name, target)

    def serve(self, flags: str) -> None:
        command = f"dagrt serve --socket socket --state state {flags}"
        log = FOLDER / "log"
        with log.open("wb") as errors:
            self._service = subprocess.Popen(
                ["sh", "-c", f"exec {command}"], cwd=FOLDER, env=self._env, stderr=errors
            )
        while "ready" not in log.read_text().replace('"', " ").split():
            if self._service.poll() is not None:
                raise SystemExit(f"`{command}` has ended: {log.read_text()}")
            time.sleep(0.01)
        self._note("serve", command=command)

    def terminate(self) -> None:
        assert self._service
        self._service.terminate()
        self._note("terminate")

    def ended(self) -> None:
        assert self._service
        self._note("ended", exit=self._service.wait(LIMIT_S))

    def stop(self) -> None:
        self.terminate()
        self.ended()

    def send(self, text: str, repeat: int = 1, uid: int | None = None) -> None:
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(LIMIT_S)
        own = os.geteuid()
        os.seteuid(own if uid is None else uid)
        try:
            connection.connect(str(FOLDER / "socket"))
            connection.sendall(text.encode() * repeat)
        except (BrokenPipeError, ConnectionResetError):
            pass  # A refusal can come before the request's end.
        finally:
            os.seteuid(own)
        self._connections.append(connection)
        self._note("send", text=text, repeat=repeat, uid=uid)

    def receive(self, kind: str | None, loose: Loose) -> None:
        """`kind` is the error that the newest request was meant to provoke."""
        with self._connections.pop() as connection:
            line = connection.makefile(encoding="utf-8").readline()
        if json.loads(line).get("error", {}).get("kind") != kind:
            raise SystemExit(f"expected the error {kind}, and got {line}")
        self._note("receive", output=_output(line, "json", loose))

    def scrape(self, loose: Loose) -> None:
        status = json.loads(self.sh("dagrt ctl --socket socket status --json"))
        connection = HTTPConnection(status["metrics_address"], timeout=LIMIT_S)
        connection.request("GET", "/metrics")
        text = connection.getresponse().read().decode()
        connection.close()
        self._note("scrape", output=_output(text, "metrics", loose))

    def close(self) -> None:
        for connection in self._connections:
            connection.close()
        if self._service:
            self._service.kill()
            self._service.wait()

    def _note(self, step: str, **fields: object) -> None:
        stated = {key: value for key, value in fields.items() if value is not None}
        self.noted.append({"step": step} | stated)


def _output(text: str, form: Format, loose: Loose) -> dict[str, object]:
    used = {key: how for key, how in loose.items() if form == "help" or key in text}
    if form == "json":
        return {"format": form, "loose": used, "document": json.loads(text)}
    return {"format": form, "loose": used, "document": text}
