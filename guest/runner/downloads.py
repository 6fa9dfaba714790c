"""The kernels, the guests' programs and the arm64 compiler, each fetched once."""

from pathlib import Path

from . import debian
from .guests import ARM64, Architecture, Guest
from .paths import CACHE


def kernel(guest: Guest) -> Path:
    folder = CACHE / guest.kernel_package
    if not folder.exists():
        package = f"{guest.kernel_package}:{guest.architecture.debian}"
        image = debian.dependency(package, "linux-image-")
        debian.unpack([image], folder, ("./boot",))
    return next(folder.glob("boot/vmlinuz-*"))


def userland(architecture: Architecture) -> Path:
    """A folder with busybox, util-linux and the C libraries."""
    folder = CACHE / f"userland-{architecture.debian}"
    if not folder.exists():
        names = ("busybox-static", "util-linux", "libc6", "libgcc-s1")
        debian.unpack([f"{name}:{architecture.debian}" for name in names], folder)
    return folder


def arm64_rustc() -> Path:
    """Debian's rustc, which alone can use Debian's standard library for arm64.

    Installing the two would replace the machine's own Rust packages and upgrade libc.
    """
    folder = CACHE / "rust"
    if not folder.exists():
        library = "libstd-rust-web-dev"
        driver = debian.dependency(library, "libstd-rust-web-")
        llvm = debian.dependency(driver, "libllvm")
        debian.install([llvm])
        packages = ["rustc-web", driver, library, f"{library}:{ARM64.debian}"]
        debian.unpack(packages, folder)
    wrapper = folder / "rustc"
    if not wrapper.exists():
        wrapper.write_text(
            '#!/bin/sh\nusr="$(dirname "$0")/usr"\n'
            'export LD_LIBRARY_PATH="$usr/lib/x86_64-linux-gnu"\n'
            'exec "$usr/bin/rustc" --sysroot "$usr" "$@"\n'
        )
        wrapper.chmod(0o755)
    return wrapper
