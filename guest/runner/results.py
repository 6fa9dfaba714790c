"""Turning what `run_tests.sh` prints into results."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field

from .machine import GuestError

# An ignored test exits with 0 too, but does not print this.
ONE_TEST_PASSED = "test result: ok. 1 passed; 0 failed; 0 ignored;"


@dataclass
class Results:
    passed: list[str] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)
    shows_output: bool = False

    def record(self, name: str, passed: bool, seconds: float, output: str) -> None:
        (self.passed if passed else self.failed).append(name)
        print(f"{'ok' if passed else 'FAILED':6} {seconds:5.1f} s  {name}")
        if self.shows_output or not passed:
            for line in filter(None, output.splitlines()):
                print(f"    {line}")

    def follow_tests(self, guest: str, console: Iterable[str]) -> None:
        """Records each test. A hang or a panic fails the test in progress, or the guest."""
        name, output, start = guest, "", time.monotonic()
        try:
            for line in console:
                match line.split(" ", 1):
                    case ["@start", test]:
                        name, output, start = f"{guest} {test}", "", time.monotonic()
                    case ["@end", status]:
                        passed = status == "0" and ONE_TEST_PASSED in output
                        self.record(name, passed, time.monotonic() - start, output)
                        name, output = guest, ""
                    case _:
                        output += f"{line}\n"
        except GuestError as error:
            self.record(name, False, time.monotonic() - start, f"{output}{error}")

    def follow_script(self, guest: str, console: Iterable[str]) -> None:
        """Shows a script's output as it comes, and records it as one test."""
        start, failure = time.monotonic(), ""
        try:
            for line in console:
                print(line)
        except GuestError as error:
            failure = str(error)
        self.record(f"{guest} script", not failure, time.monotonic() - start, failure)

    def conclude(self) -> bool:
        """Prints the summary, and returns whether the run succeeded."""
        if not self.passed and not self.failed:
            self.failed.append("no test ran")
        for name in self.failed:
            print(f"failed: {name}")
        print(f"{len(self.passed)} passed, {len(self.failed)} failed")
        return not self.failed
