"""Building the command and the test binaries that go into a guest."""

import json
import os
import subprocess
from pathlib import Path

from . import debian, downloads
from .guests import ARM64, Architecture
from .paths import CHECKOUT

PLUGIN = "libwork.so"
TEST_BINARIES = ("executor", "guest")


def programs(workspace: Path, architecture: Architecture) -> dict[str, Path]:
    """Builds `dagrt`, a plugin and the test binaries, and returns their paths by name."""
    command = ["cargo", "build", "--message-format=json-render-diagnostics"]
    # No package is named, so that the features are those of `cargo test`, whose build is reused.
    command += ["--bin=dagrt", *(f"--test={name}" for name in TEST_BINARIES)]
    environment = dict(os.environ)
    if architecture == ARM64:
        debian.install([f"gcc-{ARM64.gnu}", "libc6-dev-arm64-cross"])
        # A folder of its own, or the two compilers would rebuild each other's macros.
        command += [f"--target={ARM64.rust}", "--target-dir=target/guest/arm64"]
        command += [f"--config=target.{ARM64.rust}.linker='{ARM64.gnu}-gcc'"]
        command += ["--config=profile.dev.debug=false"]
        environment["RUSTC"] = str(downloads.arm64_rustc())
    print(f"building for {architecture.debian}")
    output = subprocess.check_output(
        [*command, "--quiet"], cwd=workspace, env=environment, text=True
    )
    messages = (json.loads(line) for line in output.splitlines())
    built = {
        message["target"]["name"]: Path(message["executable"])
        for message in messages
        if message.get("executable")
    }
    return built | {PLUGIN: plugin(architecture)}


def plugin(architecture: Architecture) -> Path:
    """Builds the library that isolated tasks call."""
    library = CHECKOUT / "target/guest" / architecture.debian / PLUGIN
    library.parent.mkdir(parents=True, exist_ok=True)
    command = [f"{architecture.gnu}-gcc", "-shared", "-fPIC", "-Itools/include"]
    command += ["-o", str(library), "tools/tests/fixtures/plugins/work.c"]
    subprocess.run(command, cwd=CHECKOUT, check=True)
    return library
