"""The keys whose values a later release, another host or another run need not repeat."""

from steps import Loose

# Text for people.
PROSE: Loose = {
    "message": "type",
    "explanation": "type",
    "reason": "type",
    "notes": "optional",
    "warnings": "optional",
}

HOST: Loose = {"kernel": "optional", "processor": "optional", "findings": "type", "fix": "optional"}

# Of a run on real cores.
MEASURED: Loose = {
    **PROSE,
    "cpus": "type",
    "response_ns": "type",
    "release_latency_ns": "type",
    "execution_ns": "type",
    "margin_ns": "type",
    "preemptions": "type",
    "migrations": "type",
    "overruns": "type",
    "broken_bounds": "type",
    "lost_events": "type",
    "causes": "optional",
    "incidents": "optional",
    "culprit_task": "optional",
    "culprit_node": "optional",
}

# Of a run that misses a deadline on any host, though not always for the same cause.
LATE: Loose = {**MEASURED, "misses": "type", "incidents": "type"}

# The last five are null in a service that keeps no trace, and may be filled.
STATUS: Loose = {
    **MEASURED,
    "duration_ns": "type",
    "load": "type",
    "metrics_address": "type",
    "simulated_max_ns": "optional",
    "simulated_until_ns": "optional",
    "unlisted_incidents": "optional",
    "broken_bounds": "optional",
    "lost_events": "optional",
}
