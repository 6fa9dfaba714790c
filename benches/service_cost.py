#!/usr/bin/env python3
"""Measures the CPU time and memory of `dagrt serve`, idle and with a task at 1 kHz.

Give it one or more `dagrt` binaries. It needs real-time privileges, and prints medians.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

REPEATS = 3
SECONDS = 5
NODES = [{"name": f"n{index}", "wcet": "20us", "work": "1us"} for index in range(4)]
TASK_SET = {"version": 1, "tasks": [{"name": "fast", "period": "1ms", "nodes": NODES}]}


def cpu_seconds(process: Path) -> float:
    threads = process.glob("task/*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def observe(pid: int) -> tuple[float, float]:
    """The percentage of one CPU over the next seconds, and then the resident megabytes."""
    process = Path(f"/proc/{pid}")
    before = cpu_seconds(process)
    time.sleep(SECONDS)
    resident = (process / "status").read_text().split("VmRSS:")[1].split()[0]
    return 100 * (cpu_seconds(process) - before) / SECONDS, int(resident) / 1024


def measure(binary: str) -> tuple[float, ...]:
    with tempfile.TemporaryDirectory() as folder:
        socket = ["--socket", f"{folder}/socket"]
        flags = ["--state", folder, "--test", "best", "--require-realtime", "--log-level", "error"]
        with subprocess.Popen([binary, "serve", *socket, *flags]) as service:
            try:
                time.sleep(0.5)
                idle = observe(service.pid)
                add = [binary, "ctl", *socket, "add", "-"]
                text = json.dumps(TASK_SET)
                subprocess.run(add, input=text, text=True, check=True, stdout=subprocess.DEVNULL)
                return idle + observe(service.pid)
            finally:
                service.terminate()


def main() -> None:
    binaries = sys.argv[1:] or ["target/release/dagrt"]
    rounds = [[measure(binary) for binary in binaries] for _ in range(REPEATS)]
    for index, binary in enumerate(binaries):
        medians = map(statistics.median, zip(*(each[index] for each in rounds)))
        print("{}: idle {:.2f}%, {:.1f} MB; at 1 kHz {:.2f}%, {:.1f} MB".format(binary, *medians))


if __name__ == "__main__":
    main()
