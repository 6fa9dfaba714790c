"""Records a release's fixtures, once: record.py COMMIT DAGRT

DAGRT is the command as built from COMMIT. Run it as root on two or more cores.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import command_topics
import service_topics
from steps import FOLDER, Steps

FIXTURES = Path(__file__).resolve().parents[2] / "fixtures"
TOPICS = command_topics.TOPICS + service_topics.TOPICS


def output_of(*command: str | Path) -> str:
    return subprocess.check_output(command, cwd=FIXTURES, encoding="utf-8")


def record(topic: Callable[[Steps], None], dagrt: Path, release: Path) -> None:
    shutil.copytree(FIXTURES / "compat/inputs", FOLDER)
    steps = Steps(dagrt, release)
    try:
        shutil.copytree(FIXTURES / "recordings", FOLDER / "recordings")
        shutil.copytree(release, FOLDER, dirs_exist_ok=True)
        topic(steps)
    finally:
        steps.close()
        shutil.rmtree(FOLDER)
    lines = (json.dumps(step, ensure_ascii=False) + "\n" for step in steps.noted)
    (release / f"{topic.__name__}.jsonl").write_text("".join(lines), encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("dagrt", type=Path)
    args = parser.parse_args()
    dagrt = args.dagrt.resolve()
    if dagrt.name != "dagrt":
        raise SystemExit("the steps call the command `dagrt`; give it that name")
    target = FIXTURES / "compat/releases" / output_of(dagrt, "--version").split()[-1]
    if target.exists():
        raise SystemExit(f"{target} exists, and what a release wrote is never written again")
    if FOLDER.exists():
        raise SystemExit(f"{FOLDER} is in the way; move it")

    with tempfile.TemporaryDirectory() as draft:
        release = Path(draft) / "release"
        release.mkdir()
        commit = output_of("git", "rev-parse", "--verify", f"{args.commit}^{{commit}}")
        header = output_of("git", "show", f"{args.commit}:tools/include/dagrt.h")
        (release / "commit").write_text(commit, encoding="utf-8")
        (release / "dagrt.h").write_text(header, encoding="utf-8")
        for topic in TOPICS:
            record(topic, dagrt, release)
        shutil.copytree(release, target)
    print(f"Wrote {target}")


if __name__ == "__main__":
    main()
