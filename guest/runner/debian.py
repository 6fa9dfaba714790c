"""Debian's packages: tools are installed, and what the guests hold is only unpacked."""

import functools
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from .paths import CACHE

APT = CACHE / "apt"
# Package lists of our own, so that arm64 need not be added to the machine's.
OWN_LISTS = (
    f"-oDir::State::Lists={APT}/lists",
    f"-oDir::Cache={APT}/cache",
    "-oDir::Cache::pkgcache=pkgcache.bin",
    "-oDir::State::status=/dev/null",
    "-oAPT::Architectures::=amd64",
    "-oAPT::Architectures::=arm64",
    "-oAPT::Sandbox::User=root",
    "-oAcquire::Retries=3",
)


def is_installed(package: str) -> bool:
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status}", package]
    answer = subprocess.run(query, capture_output=True, text=True, check=False)
    return answer.stdout.startswith("installed")


def install(packages: list[str]) -> None:
    """Installs those of `packages` that the machine lacks."""
    missing = [package for package in packages if not is_installed(package)]
    if not missing:
        return
    if os.geteuid() != 0:
        raise SystemExit(f"error: as root, run: apt-get install {' '.join(missing)}")
    print(f"installing {' '.join(missing)}")
    subprocess.run(["apt-get", "update", "-qq"], check=True)
    subprocess.run(
        ["apt-get", "install", "-y", "-qq", "--no-install-recommends", *missing],
        env=os.environ | {"DEBIAN_FRONTEND": "noninteractive"},
        stdout=subprocess.DEVNULL,
        check=True,
    )


@functools.cache
def update_own_lists() -> None:
    for folder in ("lists/partial", "cache/archives/partial"):
        (APT / folder).mkdir(parents=True, exist_ok=True)
    subprocess.run(["apt-get", *OWN_LISTS, "update", "-qq"], check=True)


def dependency(package: str, prefix: str) -> str:
    """The package that `package` depends on and whose name starts with `prefix`."""
    update_own_lists()
    listing = subprocess.check_output(
        ["apt-cache", *OWN_LISTS, "depends", package],
        env=os.environ | {"LC_ALL": "C"},
        text=True,
    )
    found = re.search(rf"Depends: ({re.escape(prefix)}\S*)", listing)
    if found is None:
        raise SystemExit(f"error: {package} needs no {prefix}*; is this Debian 12?")
    return found[1]


def unpack(packages: list[str], folder: Path, members: tuple[str, ...] = ()) -> None:
    """Creates `folder` from the packages' files, or only from those under `members`."""
    update_own_lists()
    print(f"downloading {' '.join(packages)}")
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        download = ["apt-get", *OWN_LISTS, "download", "-qq", *packages]
        subprocess.run(download, cwd=scratch, check=True)
        files = Path(scratch, "files")
        files.mkdir()
        for archive in Path(scratch).glob("*.deb"):
            tar = subprocess.check_output(["dpkg-deb", "--fsys-tarfile", archive])
            subprocess.run(["tar", "-xC", files, *members], input=tar, check=True)
        # Last, so that an interrupted run leaves no folder that is half full.
        shutil.move(files, folder)
