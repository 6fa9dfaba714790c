"""A guest's only file system: an archive that the kernel unpacks into memory."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from . import downloads
from .build import PLUGIN, TEST_BINARIES
from .guests import Architecture

LIBRARIES = ("libc.so.6", "libm.so.6", "libgcc_s.so.1")
UTILITIES = ("bin/busybox", "usr/bin/chrt", "usr/bin/taskset")


def write(
    archive: Path,
    architecture: Architecture,
    programs: dict[str, Path],
    texts: dict[str, str],
) -> None:
    """`texts` are more files for the root folder, by name. The guest runs `script`."""
    userland = downloads.userland(architecture)
    libraries = f"lib/{architecture.gnu}"
    copies = {name: userland / name for name in UTILITIES}
    copies |= {f"{libraries}/{name}": userland / libraries / name for name in LIBRARIES}
    copies[architecture.loader] = userland / libraries / Path(architecture.loader).name
    copies["init"] = Path(__file__).with_name("init.sh")

    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        for folder in ("dev", "proc", "sys", "tests", "tmp"):
            (root / folder).mkdir()
        for name, source in copies.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, root / name)
        for name, source in programs.items():
            folder = "tests" if name in TEST_BINARIES else "usr/bin"
            target = root / ("lib" if name == PLUGIN else folder) / name
            strip = [f"{architecture.gnu}-strip", "--strip-debug", "-o"]
            subprocess.run([*strip, str(target), str(source)], check=True)
        for name, text in texts.items():
            (root / name).write_text(text)
        paths = [root, *sorted(root.rglob("*"))]
        for path in paths:
            path.chmod(0o755)
        subprocess.run(
            [
                "cpio",
                "--create",
                "--format=newc",
                "--owner=0:0",
                "--quiet",
                "-O",
                archive,
            ],
            input="".join(f"{path.relative_to(root)}\n" for path in paths),
            cwd=root,
            text=True,
            check=True,
        )
