#!/usr/bin/env python3
"""Runs a task set beside stress-ng, and checks memory, counts and causes.

It fails if memory grows, if a release is neither run nor counted as skipped, or if a miss has no
known cause. Misses themselves are printed and left to the reader.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
STRESS = "--cpu 2 --vm 1 --vm-bytes 1G --hdd 1 --hdd-bytes 256M"
ALLOWED_GROWTH_KB = 1024


def resident_kb(pid: int) -> int | None:
    for line in Path(f"/proc/{pid}/status").read_text().splitlines():
        if line.startswith("VmRSS:"):
            return int(line.split()[1])
    return None


def stolen_seconds() -> float:
    """The time that a hypervisor has kept from this machine's CPUs."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def soak(file: Path, seconds: int, stress: str) -> tuple[dict[str, Any], list[int]]:
    """The run's result, and its resident memory each second."""
    command = [str(ROOT / "target/release/dagrt"), "run", str(file), "--require-realtime", "--json"]
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile() as output:
        load = ["stress-ng", "--quiet", "--temp-path", scratch, "--timeout", str(seconds + 30)]
        with subprocess.Popen(load + shlex.split(stress)) as stressor:
            memory: list[int] = []
            try:
                with subprocess.Popen(
                    command + ["--duration", f"{seconds}s"], stdout=output
                ) as run:
                    while run.poll() is None:
                        time.sleep(1)
                        if (kb := resident_kb(run.pid)) and len(memory) < seconds - 2:
                            memory.append(kb)
                if stressor.poll() is not None:
                    sys.exit("stress-ng ended before the run did")
            finally:
                stressor.terminate()
        if run.returncode not in (0, 3):
            sys.exit(f"dagrt exited with {run.returncode}")
        output.seek(0)
        return json.load(output), memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--file",
        type=Path,
        default=ROOT / "examples/tasksets/robot.yaml",
        help="a task set without offsets",
    )
    parser.add_argument("--seconds", type=int, default=600, help="10 or more")
    parser.add_argument("--stress", default=STRESS, help=f"stress-ng's options (default: {STRESS})")
    args = parser.parse_args()
    if args.seconds < 10:
        parser.error("--seconds must be 10 or more")
    stolen = stolen_seconds()
    result, memory = soak(args.file, args.seconds, args.stress)
    print(f"the hypervisor took {stolen_seconds() - stolen:.1f} s of CPU time")

    faults: list[str] = []
    for task in result["tasks"]:
        releases = -(-args.seconds * 10**9 // task["period_ns"])
        causes = Counter({cause["cause"]: cause["misses"] for cause in task["causes"]})
        print(
            f"{task['name']}: {releases} releases, {task['jobs']} ran, {task['skipped']} skipped, "
            f"{task['overruns']} overran, {task['misses']} missed {dict(+causes)}, "
            f"{task['broken_bounds']} above the bound; response p50 "
            f"{task['response_ns']['p50'] / 1e6:.2f} ms, max {task['response_ns']['max'] / 1e6:.2f} ms"
        )
        if task["jobs"] + task["skipped"] != releases:
            faults.append(f"{task['name']} lost a dag-job")
        if causes.total() - causes["unknown"] != task["misses"]:
            faults.append(f"{task['name']} has a miss without a cause")
    settled = memory[len(memory) // 10 :]
    print(f"resident memory after the first tenth: {min(settled)} to {max(settled)} kB")
    if max(settled) - settled[0] > ALLOWED_GROWTH_KB:
        faults.append("memory grew")
    sys.exit("; ".join(faults) or 0)


if __name__ == "__main__":
    main()
