"""Putting this checkout's guest tests beside another checkout's library and command."""

import hashlib
import shutil
import subprocess
from pathlib import Path

from .paths import CHECKOUT

OUR_MEMBERS = ("guest", "testkit")


def files_of(checkout: Path) -> list[Path]:
    listing = subprocess.check_output(
        ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"],
        cwd=checkout,
        text=True,
    )
    return [Path(name) for name in listing.split("\0") if (checkout / name).is_file()]


def combine(other: Path) -> Path:
    """Returns a workspace that is a copy of `other` with our tests. `other` is only read."""
    key = hashlib.sha256(bytes(other.resolve())).hexdigest()[:12]
    workspace = CHECKOUT / "target/guest" / f"checkout-{key}"
    for stale in workspace.glob("*/"):
        if stale.name != "target":
            shutil.rmtree(stale)
    for source, takes_our_members in ((other, False), (CHECKOUT, True)):
        for file in files_of(source):
            if (file.parts[0] in OUR_MEMBERS) == takes_our_members:
                (workspace / file).parent.mkdir(parents=True, exist_ok=True)
                # With its time, by which cargo tells what to rebuild.
                shutil.copy2(source / file, workspace / file)
    manifest = workspace / "Cargo.toml"
    text = manifest.read_text()
    if '"guest"' not in text:
        manifest.write_text(text.replace("members = [", 'members = ["guest", ', 1))
    return workspace
