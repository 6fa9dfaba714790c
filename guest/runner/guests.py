"""The emulated machines, and which tests each one runs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Architecture:
    """A processor, under the names that Debian, Rust and QEMU give it."""

    debian: str
    gnu: str
    rust: str
    loader: str
    qemu: tuple[str, ...]
    qemu_package: str
    boot_options: str


AMD64 = Architecture(
    debian="amd64",
    gnu="x86_64-linux-gnu",
    rust="x86_64-unknown-linux-gnu",
    loader="lib64/ld-linux-x86-64.so.2",
    qemu=("qemu-system-x86_64", "-cpu", "max"),
    qemu_package="qemu-system-x86",
    # The kernel would take a stall of the emulator for a broken clock or timer.
    boot_options="console=ttyS0 tsc=reliable no_timer_check",
)
ARM64 = Architecture(
    debian="arm64",
    gnu="aarch64-linux-gnu",
    rust="aarch64-unknown-linux-gnu",
    loader="lib/ld-linux-aarch64.so.1",
    qemu=("qemu-system-aarch64", "-M", "virt", "-cpu", "cortex-a72"),
    qemu_package="qemu-system-arm",
    boot_options="console=ttyAMA0",
)


@dataclass(frozen=True)
class Guest:
    """An emulated machine. It chooses tests by prefixes of `binary::module::test`."""

    name: str
    architecture: Architecture
    kernel_package: str
    cpus: int
    runs: tuple[str, ...]
    leaves_out: tuple[str, ...] = ()
    boot_options: str = ""


ISOLATED_CORES = "guest::isolated_cores::"
EMULATOR_DELAYS = "guest::emulator_delays::"
# The guests' kernels have autogroups turned off.
NEEDS_AUTOGROUPS = "executor::staying_awake::an_idle_thread_steps_aside_for_a_busy_thread"
# An emulator takes longer than any lead to wake a thread.
NEEDS_LEADS = "executor::early_starts::leads_stop"
# Its releases come so often that they nearly fill the slower guests.
MANY_RELEASES = "executor::batches::each_subtask_runs_once"
# The other modules of `executor` depend little on the machine, and run in one guest.
SCHEDULING = tuple(
    f"executor::{module}::"
    for module in (
        "batches",
        "channels",
        "demotion",
        "early_starts",
        "floats",
        "lanes",
        "lanes_replay",
        "overruns",
        "pipelines",
        "precedence",
        "preemption",
        "replay",
        "triggers",
    )
)

GUESTS = (
    Guest(
        "x86-2",
        AMD64,
        "linux-image-rt-amd64",
        cpus=2,
        runs=("guest::", "executor::"),
        leaves_out=(ISOLATED_CORES, EMULATOR_DELAYS, NEEDS_AUTOGROUPS, NEEDS_LEADS),
    ),
    Guest(
        "x86-8",
        AMD64,
        "linux-image-6.12-rt-amd64",
        cpus=8,
        runs=("guest::", *SCHEDULING),
        leaves_out=(ISOLATED_CORES, MANY_RELEASES, NEEDS_LEADS),
    ),
    Guest(
        "x86-isolated",
        AMD64,
        "linux-image-6.12-rt-amd64",
        cpus=4,
        runs=(ISOLATED_CORES,),
        boot_options="isolcpus=managed_irq,domain,2-3 irqaffinity=0-1 rcu_nocbs=2-3 nohz_full=2-3",
    ),
    Guest(
        "arm64",
        ARM64,
        "linux-image-rt-arm64",
        cpus=2,
        runs=("guest::", *SCHEDULING),
        leaves_out=(ISOLATED_CORES, EMULATOR_DELAYS, MANY_RELEASES, NEEDS_LEADS),
    ),
)
