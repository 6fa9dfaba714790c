"""Runs dagrt's tests in emulated machines under Debian's PREEMPT_RT kernels."""

import argparse
import signal
import subprocess
import sys
from pathlib import Path

from . import build, checkout, debian, downloads, machine
from .guests import GUESTS, Guest
from .paths import CHECKOUT
from .results import Results


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog=".ci/guest", description=__doc__)
    work = parser.add_mutually_exclusive_group()
    work.add_argument(
        "filters",
        nargs="*",
        default=[],
        metavar="FILTER",
        help="run only the tests whose names contain one of these",
    )
    work.add_argument(
        "--script",
        type=argparse.FileType(),
        metavar="FILE",
        help="run this shell script instead of the tests; - reads standard input",
    )
    work.add_argument(
        "--build-only", action="store_true", help="download and build, and boot nothing"
    )
    parser.add_argument(
        "--guest",
        action="append",
        choices=[guest.name for guest in GUESTS],
        help="use this guest; may be repeated (default: all)",
    )
    parser.add_argument(
        "--checkout",
        type=Path,
        metavar="DIR",
        help="test the library and the command of this other checkout",
    )
    parser.add_argument("--repeat", type=int, default=1, metavar="N", help="run each test N times")
    parser.add_argument(
        "--show-output", action="store_true", help="show what passing tests print too"
    )
    parser.add_argument(
        "--timeout",
        type=float,
        default=150,
        metavar="SECONDS",
        help="a guest hangs if it prints no line for this long (default: %(default)s)",
    )
    return parser.parse_args()


def test_files(guest: Guest, filters: list[str], repeat: int) -> dict[str, str]:
    return {
        "repeat": str(repeat),
        "script": Path(__file__).with_name("run_tests.sh").read_text(),
        "runs": "".join(f"^{prefix}\n" for prefix in guest.runs),
        "leaves_out": "".join(f"^{prefix}\n" for prefix in guest.leaves_out),
        # Every test's name contains `::`.
        "filters": "".join(f"{text}\n" for text in filters or ["::"]),
    }


def main() -> bool:
    arguments = parse_arguments()
    script: str | None = arguments.script and arguments.script.read()
    guests = [g for g in GUESTS if not arguments.guest or g.name in arguments.guest]
    architectures = list(dict.fromkeys(guest.architecture for guest in guests))

    debian.install(["cpio", "gcc", "libc6-dev", *(a.qemu_package for a in architectures)])
    for guest in guests:
        downloads.kernel(guest)
        downloads.userland(guest.architecture)
    workspace = checkout.combine(arguments.checkout) if arguments.checkout else CHECKOUT
    # All builds come first: a compiler beside a guest would stall its CPUs.
    programs = {each: build.programs(workspace, each) for each in architectures}
    if arguments.build_only:
        return True

    results = Results(shows_output=arguments.show_output)
    for guest in guests:
        files = (
            test_files(guest, arguments.filters, arguments.repeat)
            if script is None
            else {"script": script}
        )
        console = machine.run(guest, programs[guest.architecture], files, arguments.timeout)
        if script is None:
            results.follow_tests(guest.name, console)
        else:
            results.follow_script(guest.name, console)
    return results.conclude()


if __name__ == "__main__":
    # As Ctrl-C does, so that QEMU is ended and the temporary files are removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(0 if main() else 1)
    except subprocess.CalledProcessError as error:
        sys.exit(f"error: `{error.cmd[0]}` exited with {error.returncode}")
    except KeyboardInterrupt:
        sys.exit(130)
