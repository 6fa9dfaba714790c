"""What is recorded of the service and its client. Each function is a topic."""

import json

from command_topics import BUILD_PLUGIN, one_call
from loose import PROSE, STATUS
from steps import FOLDER, Loose, Steps

ONE_CORE = "--cores 1 --best-effort"
CTL = "dagrt ctl --socket socket"
NOBODY = 65534


def request(command: str, **fields: object) -> str:
    return json.dumps({"version": 1, "command": command} | fields) + "\n"


def ask(steps: Steps, line: str, kind: str | None = None, loose: Loose = PROSE) -> None:
    steps.send(line)
    steps.receive(kind, loose)


def text_of(name: str) -> str:
    return (FOLDER / name).read_text(encoding="utf-8")


def await_job(steps: Steps) -> None:
    """Until the one task, whose period is long, has ended its first dag-job."""
    steps.wait_until(f"{CTL} status --json | grep -q '\"margin_ns\": *[0-9]'")


def protocol(steps: Steps) -> None:
    steps.serve("--settings settings.yaml --best-effort")
    relaxed = text_of("relaxed.yaml")
    light = {"name": "light", "period": "600s", "nodes": [{"name": "a", "wcet": "1ms"}]}
    ask(steps, request("add", task_set={"version": 1, "tasks": [light]}, dry_run=True))
    ask(steps, request("add", task_set=relaxed, folder=None, dry_run=False))
    await_job(steps)
    ask(steps, request("add", task_set=text_of("overload.yaml"), folder="/"), "rejected")
    ask(steps, request("status"), loose=STATUS)
    ask(steps, request("add", task_set=relaxed), "bad-input")
    ask(steps, request("remove", name="unknown"), "bad-input")
    ask(steps, request("status", no_such_key=1), "bad-request")
    ask(steps, "not JSON\n", "bad-request")
    ask(steps, request("status", version=1000), "unsupported-version")
    steps.send(" " * 1024, repeat=1025)
    steps.receive("too-large", PROSE)
    ask(steps, request("remove", name="relaxed"))
    steps.sh("rm state/state.json && mkdir state/state.json")
    ask(steps, request("add", task_set={"version": 1, "tasks": [light]}), "host")
    ask(steps, request("status").rstrip(), "timeout")
    steps.stop()


def protocol_queue(steps: Steps) -> None:
    steps.needs("cc")
    steps.sh(BUILD_PLUGIN)
    steps.serve(ONE_CORE)
    slow = one_call("slow", "600s", "symbol: slow")
    steps.send(request("add", task_set=slow, folder=str(FOLDER)))
    steps.wait_until("[ -e began ]")
    for _ in range(57):
        steps.send(request("remove", name="slow"))
    steps.receive("busy", PROSE)
    steps.terminate()
    steps.sh("rm began")
    steps.receive("stopping", PROSE)
    steps.ended()


def protocol_other_user(steps: Steps) -> None:
    steps.needs("root")
    steps.serve(ONE_CORE)
    steps.sh("chmod 755 . && chmod 666 socket")
    steps.send(request("status"), uid=NOBODY)
    steps.receive("forbidden", PROSE)
    steps.stop()


def client(steps: Steps) -> None:
    steps.serve(f"{ONE_CORE} --log-format json --log-level info")
    steps.sh(f"{CTL} add relaxed.yaml --dry-run --json", 0, "json", PROSE)
    steps.sh(f"{CTL} --json --timeout 30s add - --wait 1s < relaxed.yaml", 0, "json", PROSE)
    await_job(steps)
    steps.sh(f"{CTL} add overload.yaml --json", 1, "json", PROSE)
    steps.sh("dagrt ctl status --socket socket --json", 0, "json", STATUS)
    steps.sh(f"{CTL} watch --interval 1ms --count 2 --json", 0, "json-lines", STATUS)
    steps.sh(f"{CTL} remove unknown --json", 2, "json", PROSE)
    steps.sh(f"{CTL} remove relaxed --json", 0, "json", PROSE)
    steps.sh("dagrt serve --socket socket --state other", 4)
    steps.stop()
    log: Loose = {"lines": "grows", "timestamp": "type", "uid": "type", "pid": "type"}
    varying: Loose = {"cpus": "type", "detail": "type", "socket": "type", "state": "type"}
    steps.sh('grep \'"uid"\\|"ready"\' log', 0, "json-lines", {**log, **varying})


def metrics(steps: Steps) -> None:
    steps.serve(f"{ONE_CORE} --metrics 127.0.0.1:0")
    steps.sh(f"{CTL} add relaxed.yaml")
    steps.sh(f"{CTL} add overload.yaml", 1)
    await_job(steps)
    measured = [
        "cpu",
        "dagrt_core_busy_seconds_total",
        "dagrt_task_overruns_total",
        "dagrt_task_response_max_seconds",
        "dagrt_task_release_latency_max_seconds",
        "dagrt_task_response_seconds_bucket",
        "dagrt_task_response_seconds_sum",
    ]
    steps.scrape(dict.fromkeys(measured, "type"))
    steps.stop()


def state(steps: Steps) -> None:
    steps.needs("cc")
    steps.sh(BUILD_PLUGIN)
    flags = f"{ONE_CORE} --test best"
    steps.serve(flags)
    steps.sh(f"{CTL} add every-key.yaml && {CTL} add relaxed.yaml")
    steps.stop()
    steps.keep("state/state.json")

    steps.sh("rm -r state seen.jsonl && cp -r stored/state . && chmod -R go= state")
    running: Loose = {
        **STATUS,
        **dict.fromkeys(["jobs", "misses", "skipped"], "type"),
        "margin_ns": "optional",
    }
    steps.serve(f"{flags} --no-restore")
    ask(steps, request("status"), loose=STATUS)
    steps.stop()
    steps.serve(flags)
    steps.wait_until("grep -q '\"step\"' seen.jsonl")
    ask(steps, request("status"), loose=running)
    steps.sh("grep setup seen.jsonl", form="json-lines")
    # A change writes the state anew, and must carry the other tasks over.
    steps.sh(f"{CTL} remove rear")
    steps.stop()
    steps.serve(flags)
    ask(steps, request("status"), loose=running)
    steps.stop()


TOPICS = [protocol, protocol_queue, protocol_other_user, client, metrics, state]
