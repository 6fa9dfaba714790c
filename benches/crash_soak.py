#!/usr/bin/env python3
"""Runs a service in which an isolated task crashes ten times a second, beside a 20 ms task.

It fails if there are fewer crashes, if the neighbour misses or skips anything, or if the service's
threads, descriptors or memory grow.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
DAGRT = str(ROOT / "target/release/dagrt")
# `flaky` crashes in the second step of each process, so in every other dag-job at most.
TASKS = """
version: 1
tasks:
  - name: flaky
    period: 25ms
    isolation: process
    nodes: [{name: step, wcet: 1ms, call: {library: ./libwork.so, symbol: flaky}}]
  - name: neighbour
    period: 20ms
    nodes: [{name: step, wcet: 5ms, work: 3ms}]
"""
LEAST_RATE = 10
ALLOWED_GROWTH_KB = 1024
# The service first fills its store of records for reports.
SERVE = ["serve", "--socket", "socket", "--state", "state", "--require-realtime", "--keep", "1000"]


def size(pid: int) -> list[int]:
    """Threads, descriptors and resident kB: the least in a second, since a restart holds more."""
    readings = []
    for _ in range(100):
        counts = [len(list(Path(f"/proc/{pid}/{name}").iterdir())) for name in ("task", "fd")]
        status = Path(f"/proc/{pid}/status").read_text()
        readings.append([*counts, int(status.split("VmRSS:")[1].split()[0])])
        time.sleep(0.01)
    return [min(column) for column in zip(*readings, strict=True)]


def soak(folder: Path, seconds: int, cores: int) -> tuple[Any, list[int], list[int]]:
    """The last status, and the service's size near the start and at the end."""
    source = ROOT / "tools/tests/fixtures/plugins/work.c"
    build = ["cc", "-shared", "-fPIC", f"-I{ROOT}/tools/include", "-o", "libwork.so", str(source)]
    subprocess.run(build, cwd=folder, check=True)
    (folder / "set.yaml").write_text(TASKS)

    def ctl(*arguments: str) -> Any:
        command = [DAGRT, "ctl", "--json", "--socket", "socket", *arguments]
        return json.loads(subprocess.check_output(command, cwd=folder))

    serve = [DAGRT, *SERVE, "--cores", str(cores)]
    with subprocess.Popen(serve, cwd=folder, stderr=subprocess.DEVNULL) as service:
        try:
            while service.poll() is None and not (folder / "socket").exists():
                time.sleep(0.05)
            ctl("add", "set.yaml")
            time.sleep(4)
            early = size(service.pid)
            time.sleep(max(0, seconds - 6))
            late = size(service.pid)
            return ctl("status"), early, late
        finally:
            service.terminate()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--cores", type=int, default=1, help="with 1, both tasks share a core")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        status, early, late = soak(Path(folder), arguments.seconds, arguments.cores)
    flaky, neighbour = status["tasks"]
    counts = {key: neighbour[key] for key in ("jobs", "misses", "skipped", "causes")}
    print(f"restarts: {flaky['restarts']} in {status['duration_ns'] / 1e9:.1f} s")
    print(f"neighbour: {counts}, longest response {neighbour['response_ns']['max'] / 1e6:.2f} ms")
    print(f"threads, descriptors and resident kB: {early}, then {late}")
    faults = {
        "too few crashes": flaky["restarts"] < LEAST_RATE * arguments.seconds,
        "the neighbour was late": neighbour["misses"] + neighbour["skipped"] > 0,
        "the guarantee was lost": status["host_changes"] > 0,
        "threads or descriptors grew": late[0] > early[0] or late[1] > early[1],
        "memory grew": late[2] > early[2] + ALLOWED_GROWTH_KB,
    }
    for fault in filter(faults.get, faults):
        print(f"FAILED: {fault}")
    return int(any(faults.values()))


if __name__ == "__main__":
    sys.exit(main())
