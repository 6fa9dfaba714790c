#!/usr/bin/env python3
"""Runs two-core sets of `robots.jsonl` under lanes, and prints the causes of their misses.

It fails if a miss has a cause other than a stall of the host. It needs a release build.
"""

import argparse
import json
import subprocess
import sys
from collections import Counter
from typing import Any

from soak import ROOT, stolen_seconds

DAGRT = str(ROOT / "target/release/dagrt")


def at_load(robot: dict[str, Any], load: float) -> str:
    """Each subtask burns all of its WCET."""
    for task in robot["tasks"]:
        for node in task["nodes"]:
            node["wcet"] = f"{int(int(node['wcet'].removesuffix('us')) * 1000 * load)}ns"
    return json.dumps({**robot, "policy": "lanes"})


def dagrt(arguments: list[str], file: str) -> dict[str, Any]:
    command = [DAGRT, arguments[0], "-", "--json", *arguments[1:]]
    done = subprocess.run(command, input=file, text=True, stdout=subprocess.PIPE, check=False)
    if not done.stdout:
        sys.exit(f"dagrt exited with {done.returncode}")
    result: dict[str, Any] = json.loads(done.stdout)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--load", type=float, default=0.8)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--sets", type=int, default=3, help="the first so many that are admitted")
    parser.add_argument("--idle", default="awake")
    args = parser.parse_args()
    lines = (ROOT / "tools/tests/vectors/robots.jsonl").read_text().splitlines()
    robots = enumerate(map(json.loads, lines), 1)
    files = [(line, at_load(robot, args.load)) for line, robot in robots if robot["cores"] == 2]
    admitted = [it for it in files if dagrt(["check", "--advice", "none"], it[1])["admitted"]]

    is_explained = True
    for line, file in admitted[: args.sets]:
        stolen = stolen_seconds()
        flags = ["--require-realtime", "--idle", args.idle, "--duration", f"{args.seconds}s"]
        tasks = dagrt(["run", *flags], file)["tasks"]
        causes: Counter[str] = Counter()
        for task in tasks:
            causes.update({cause["cause"]: cause["misses"] for cause in task["causes"]})
        jobs, skipped, misses = (
            sum(task[key] for task in tasks) for key in ("jobs", "skipped", "misses")
        )
        split = sum(len({step["core"] for step in task["steps"]}) > 1 for task in tasks)
        print(
            f"line {line}: {split} of {len(tasks)} tasks split, {jobs} dag-jobs, {skipped} skipped, "
            f"{misses} missed {dict(+causes)}; the hypervisor took {stolen_seconds() - stolen:.1f} s"
        )
        is_explained &= causes["stall"] == misses
    sys.exit(0 if is_explained else "a miss was not put down to a stall")


if __name__ == "__main__":
    main()
