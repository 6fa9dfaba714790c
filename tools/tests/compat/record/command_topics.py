"""What is recorded of the commands that need no service. Each function is a topic."""

import json
import re
from collections.abc import Iterator

from loose import HOST, LATE, MEASURED, PROSE
from steps import FOLDER, Loose, Steps

BUILD_PLUGIN = "cc -std=c99 -Wall -Wextra -Werror -shared -fPIC -I . -o libwitness.so witness.c"
TESTS = "theorem1 sigma-search work-function rta capacity capacity-2014 density best"
TRACE: Loose = {"traceEvents": "grows"}


def one_call(name: str, period: str, call: str) -> str:
    """A task-set file whose one subtask calls the plugin."""
    node = f"{{name: a, wcet: 5ms, call: {{library: libwitness.so, {call}}}}}"
    return f"{{version: 1, tasks: [{{name: {name}, period: {period}, nodes: [{node}]}}]}}"


def flags(steps: Steps, command: str = "dagrt") -> None:
    loose: Loose = {"values": "grows", "required": "shrinks"}
    text = steps.sh(f"{command} -h", form="help", loose=loose)
    listed = text.partition("Commands:\n")[2].partition("\n\n")[0]
    for name in re.findall(r"^  (\S+)", listed, re.MULTILINE):
        if name != "help":
            flags(steps, f"{command} {name}")


def exit_codes(steps: Steps) -> None:
    for code, command in [
        (0, "dagrt --version"),
        (0, "dagrt help check"),
        (0, "dagrt check relaxed.yaml"),
        (0, "dagrt simulate relaxed.yaml --duration 1s"),
        (0, "dagrt run relaxed.yaml --duration 1ms --best-effort --stack-kib 512"),
        (0, "dagrt report recordings/version-1.json"),
        (0, "dagrt schema"),
        (0, "dagrt man"),
        (0, "dagrt completions bash"),
        (0, "dagrt generate --utilisation 1 --task-utilisation light"),
        (0, "dagrt falsify --test theorem1,rta --schedules 20"),
        (1, "dagrt check overload.yaml"),
        (1, "dagrt run overload.yaml --duration 1ms"),
        (2, "dagrt"),
        (2, "dagrt no-such-command"),
        (2, "dagrt check relaxed.yaml --no-such-flag"),
        (2, "dagrt check missing.yaml"),
        (2, "echo '{version: 1, tasks: [], no-such-key: 1}' | dagrt check -"),
        (2, "echo '{version: 1000, tasks: []}' | dagrt check -"),
        (2, "dagrt report relaxed.yaml"),
        (2, "dagrt import missing.dot"),
        (2, "dagrt run relaxed.yaml --duration 1ms --csv missing/out.csv"),
        (
            2,
            "mkdir state && echo damaged > state/state.json && dagrt serve --socket s --state state",
        ),
        (3, "dagrt simulate overload.yaml --duration 10ms"),
        (3, "dagrt run overload.yaml --duration 1ms --force --best-effort"),
        (4, "dagrt run relaxed.yaml --duration 1ms --cores 1024"),
        (4, "dagrt ctl --socket missing status"),
    ]:
        steps.sh(command, code)


def _schema_keys(schema: object) -> Iterator[str]:
    if isinstance(schema, dict):
        yield from schema.get("properties", {})
        schema = list(schema.values())
    if isinstance(schema, list):
        for part in schema:
            yield from _schema_keys(part)


def task_sets(steps: Steps) -> None:
    files = "".join(path.read_text(encoding="utf-8") for path in FOLDER.glob("every-key*.yaml"))
    for key in _schema_keys(json.loads(steps.sh("dagrt schema"))):
        if f"{key}:" not in files:
            raise SystemExit(f"no input uses `{key}`; add a file every-key-VERSION.yaml")

    def check(command: str, code: int = 0) -> None:
        steps.sh(f"{command} --json", code, "json", PROSE)

    for path in sorted(FOLDER.glob("every-key*.yaml")):
        check(f"dagrt check {path.name}")
        check(f"dagrt simulate {path.name} --duration 80ms")
    check("iconv -f UTF-8 -t UTF-16 every-key.yaml | dagrt check - --advice none")
    check("dagrt check every-key.yaml --cores 3 --ideal --order lazy-cpath --advice full")
    check("dagrt check defaults.json --cores 2")
    check("dagrt check overload.yaml", 1)
    for test in TESTS.split():
        check(f"dagrt check every-key.yaml --test {test} --advice none")
        check(f"dagrt check overload.yaml --test {test} --advice none", 1)

    written = {
        "profiled.yaml": "dagrt profile relaxed.yaml --duration 1ms --best-effort",
        "generated.yaml": "dagrt generate --shape layered --subtasks 3..5 -u 0.5 --seed 7",
        "imported.yaml": "dagrt import import/fork.stg --unit us --period 5ms",
    }
    for name, command in written.items():
        steps.sh(f"{command} > {name}")
        steps.keep(name)
        check(f"dagrt check stored/{name} --cores 2 --test best --advice none")


def results(steps: Steps) -> None:
    def document(command: str, code: int = 0, loose: Loose = PROSE) -> None:
        steps.sh(f"{command} --json", code, "json", loose)

    files = "--csv out.csv --trace trace.json --dot out.dot --hdr-log out.hlog --report out.html"
    document(f"dagrt simulate defaults.json --cores 2 --duration 10ms {files}")
    steps.sh("cat out.csv", form="csv")
    steps.sh("cat trace.json", form="json", loose=TRACE)
    steps.sh("grep -q digraph out.dot && grep -q ^Tag=urgent, out.hlog && test -s out.html")
    document("dagrt simulate defaults.json --cores 2 --duration 10ms --order critical-first")
    document("dagrt simulate overload.yaml --duration 20ms", 3)

    run = "dagrt run --duration 1ms --best-effort"
    document(f"{run} relaxed.yaml", 0, MEASURED)
    document(f"{run} overload.yaml", 1)
    document(f"{run} overload.yaml --force", 3, LATE)

    host: Loose = {**HOST, "realtime": "type", "cpus": "type"}
    steps.sh("dagrt doctor --json || test $? = 4", form="json", loose=host)

    search: Loose = {"tests": "type", "schedules": "type", "counterexample": "type"}
    document("dagrt falsify --tests theorem1 --schedules 50", 0, {"tests": "type"})
    refute = "dagrt falsify --tests unsafe-shortcut --threads 1"
    document(refute, 3, {**search, "early_completions": "optional"})
    steps.sh("dagrt experiment --cores 2 --sets 2 --test theorem1 -o plots")
    steps.sh("head -n 4 plots/acceptance.csv", form="csv")

    simulate = "dagrt simulate - --duration 1ns"
    steps.sh(f"dagrt generate --seed 7 -u 0.5 | {simulate} --json", form="json")
    for path in sorted(FOLDER.glob("import/*.*")):
        convert = f"dagrt import import/{path.name} --unit us --period 1s --times import/times"
        document(f"{convert} | dagrt check - --cores 64 --ideal --test best --advice none")


def realtime(steps: Steps) -> None:
    steps.needs("realtime")
    run = "dagrt run relaxed.yaml --duration 1ms --require-realtime --priority 70 --json"
    steps.sh(run, form="json", loose=MEASURED)
    costs: Loose = {"cpus": "type", "overheads": "type", "measured": "type"}
    steps.sh("dagrt calibrate --duration 1s --json", form="json", loose=costs)


def recordings(steps: Steps) -> None:
    saved = {
        "simulation.json": (0, "dagrt simulate defaults.json --cores 2 --duration 10ms"),
        "late.json": (3, "dagrt run overload.yaml --duration 30ms --force --best-effort"),
        "rejection.json": (1, "dagrt run overload.yaml --duration 1ms"),
    }
    for name, (code, command) in saved.items():
        steps.sh(f"{command} --save {name}", code)
        steps.keep(name)
    new: Loose = {**PROSE, **HOST, "version": "type", "host": "optional"}
    steps.sh("cat simulation.json", form="json", loose=new)
    for name in [*(f"stored/{name}" for name in saved), "recordings/version-1.json"]:
        steps.sh(f"dagrt report {name} --json", form="json", loose=PROSE)
        steps.sh(f"dagrt report {name} --csv out.csv --trace trace.json --report out.html")
        steps.sh("cat out.csv", form="csv")
        steps.sh("cat trace.json", form="json", loose=TRACE)


def plugin(steps: Steps) -> None:
    steps.needs("cc")
    steps.sh(BUILD_PLUGIN)
    steps.sh("folder=$PWD && cd / && dagrt run $folder/witness.yaml --duration 150ms --best-effort")
    steps.sh("cat seen.jsonl && rm seen.jsonl", form="json-lines")

    run = "dagrt run - --cores 1 --duration 1ms --best-effort"
    steps.sh(f"echo '{one_call('failing', '600s', 'symbol: fail')}' | {run} --save failed.json", 3)
    steps.keep("failed.json")
    steps.sh("dagrt report stored/failed.json --json", form="json", loose=PROSE)
    steps.sh(f"echo '{one_call('refusing', '600s', 'symbol: refuse')}' | {run} 2> errors", 2)
    steps.sh("grep -Eq '(^|[^x])x{254}!' errors")
    endless = one_call("endless", "100ms", "symbol: witness, config: until cancelled")
    ctl = "dagrt ctl --socket socket"
    steps.serve("--cores 1 --best-effort")
    steps.sh(f"echo '{endless}' | {ctl} add -")
    steps.wait_until(f"{ctl} status --json | grep -q '\"misses\": *[1-9]'")
    steps.sh(f"{ctl} remove endless")
    steps.wait_until("grep -q '\"step\"' seen.jsonl")
    steps.stop()
    steps.sh("grep '\"step\"' seen.jsonl", form="json", loose={"job": "type"})


TOPICS = [flags, exit_codes, task_sets, results, realtime, recordings, plugin]
