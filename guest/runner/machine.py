"""Booting a guest under QEMU and reading its console."""

import os
import select
import subprocess
import tempfile
import time
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import IO

from . import downloads, image
from .guests import Guest
from .paths import LOGS

# An oops becomes a panic, and a panic ends QEMU.
BOOT_OPTIONS = "loglevel=1 oops=panic panic=-1 mitigations=off cryptomgr.notests"


class GuestError(Exception):
    """The guest hung or panicked, or its script failed."""


def qemu_command(guest: Guest, archive: Path) -> list[str]:
    boot_options = (
        f"{BOOT_OPTIONS} {guest.architecture.boot_options} {guest.boot_options} "
        f"dagrt.guest={guest.name}"
    )
    return [
        *guest.architecture.qemu,
        *("-accel", "tcg,thread=multi", "-smp", str(guest.cpus), "-m", "2G"),
        *("-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio"),
        *("-kernel", str(downloads.kernel(guest)), "-initrd", str(archive)),
        *("-append", boot_options, "-no-reboot"),
    ]


def read_lines(console: IO[bytes], timeout: float) -> Iterator[str]:
    """The console's lines, until it closes. Each must come within `timeout` seconds."""
    pending = b""
    deadline = time.monotonic() + timeout
    while select.select([console], [], [], max(0, deadline - time.monotonic()))[0]:
        chunk = os.read(console.fileno(), 1 << 16)
        if not chunk:
            return
        *lines, pending = (pending + chunk).split(b"\n")
        for line in lines:
            yield line.decode(errors="replace").rstrip("\r")
            deadline = time.monotonic() + timeout
    raise GuestError(f"the guest hangs: it printed no line for {timeout:.0f} s")


def run(
    guest: Guest, programs: dict[str, Path], texts: dict[str, str], timeout: float
) -> Iterator[str]:
    """Yields the lines that the script prints. Raises `GuestError` unless it exits with 0.

    While a kernel patches its own code at boot, another emulated CPU can still run the breakpoint
    that was there, which is fatal. Nothing of ours has run by then, so it gets one more boot.
    """
    if not (yield from boot(guest, programs, texts, timeout)):
        print(f"{guest.name}: the kernel died before it started the script; booting again")
        if not (yield from boot(guest, programs, texts, timeout)):
            raise GuestError(f"the guest did not boot; see {LOGS / guest.name}.log")


def boot(
    guest: Guest, programs: dict[str, Path], texts: dict[str, str], timeout: float
) -> Generator[str, None, bool]:
    """As `run`, but returns false if the guest ends before the script has started."""
    has_started = False
    LOGS.mkdir(parents=True, exist_ok=True)
    log_path = LOGS / f"{guest.name}.log"
    with tempfile.TemporaryDirectory() as scratch, log_path.open("w", 1) as log:
        archive = Path(scratch, "initrd")
        image.write(archive, guest.architecture, programs, texts)
        with subprocess.Popen(
            qemu_command(guest, archive),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        ) as qemu:
            assert qemu.stdout is not None
            try:
                for line in read_lines(qemu.stdout, timeout):
                    print(line, file=log)
                    match line.split(" ", 1):
                        case ["@boot", kernel]:
                            has_started = True
                            print(f"{guest.name}: Linux {kernel}, {guest.cpus} CPUs")
                        case ["@exit", "0"]:
                            return True
                        case ["@exit", status]:
                            raise GuestError(f"the script exited with {status}")
                        case _:
                            yield line
            finally:
                qemu.kill()
    if has_started:
        raise GuestError(f"the guest panicked; see {log_path}")
    return False
