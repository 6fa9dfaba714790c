"""Booting a guest under QEMU and reading its console."""

import os
import select
import subprocess
import tempfile
import time
from collections.abc import Iterator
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
    """Yields the lines that the script prints. Raises `GuestError` unless it exits with 0."""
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
                            print(f"{guest.name}: Linux {kernel}, {guest.cpus} CPUs")
                        case ["@exit", "0"]:
                            return
                        case ["@exit", status]:
                            raise GuestError(f"the script exited with {status}")
                        case _:
                            yield line
            finally:
                qemu.kill()
    raise GuestError(f"the guest panicked or did not boot; see {log_path}")
