"""Follows docs/tutorial.md to the letter, as root and then as an ordinary user. Run it as root.

It runs each line of the `sh` blocks, and saves each `rust` block under the path in its first line.
A line must succeed, unless its comment says that it `exits with` or `may exit with` a code.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
NOBODY = 65534


class Shell:
    """One user's terminal. `home` has the Rust toolchain and cargo's files."""

    def __init__(self, home: Path, user: int, folder: Path) -> None:
        self.user, self.folder = user, folder
        self.environment = os.environ | {
            "HOME": str(home),
            "CARGO_HOME": str(home / "cargo"),
            # The second user finds the dependencies built.
            "CARGO_TARGET_DIR": str(home / "target"),
            "PATH": f"{home}/cargo/bin:{home}/rust/bin:/usr/local/bin:/usr/bin:/bin",
        }

    def run(self, line: str) -> None:
        print(f"[user {self.user}] $ {line}")
        if line.startswith("cd "):
            self.folder /= line.removeprefix("cd ")
            return
        code = subprocess.run(
            ["sh", "-c", line],
            cwd=self.folder,
            env=self.environment,
            user=self.user,
            group=self.user,
            extra_groups=[],
            timeout=1200,
            check=False,
        ).returncode
        said = re.search(r"# (exits|may exit) with (\d+)", line)
        allowed = {int(said[2]), int(said[2]) if said[1] == "exits" else 0} if said else {0}
        if code not in allowed:
            sys.exit(f"`{line}` has exited with {code}")


def follow(shell: Shell, page: Path) -> None:
    for language, text in re.findall(
        r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL
    ):
        if language == "rust":
            (shell.folder / text.splitlines()[0].removeprefix("// ")).write_text(text)
        elif language == "sh":
            for line in text.splitlines():
                shell.run(line)
    # In place of the robot's own systemd.
    shell.run("sed 's|/opt/robot|'$PWD/dist'|' dist/robot.service > here.service")
    shell.run("systemd-analyze verify --man=no ./here.service")
    outcome = "1, lacking the privileges" if shell.user else "124, at the time limit"
    shell.run(f"env -C dist timeout 1 bin/robot serve # exits with {outcome}")


def furnish(home: Path) -> None:
    """Puts there all that the other user could not read in root's home."""
    sysroot = subprocess.check_output(["rustc", "--print", "sysroot"], text=True).strip()
    for part in ("bin", "lib"):
        shutil.copytree(Path(sysroot, part), home / "rust" / part, symlinks=True)
    cargo = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
    for part in ("registry/index", "registry/cache"):
        shutil.copytree(cargo / part, home / "cargo" / part)
    for config in cargo.glob("config*"):
        shutil.copy(config, home / "cargo")
    subprocess.run(["git", "clone", "-q", CHECKOUT, home / "dagrt"], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--install",
        action="store_true",
        help="install the command from the last commit's git URL, in place of the debug build",
    )
    is_installed = parser.parse_args().install
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        furnish(home)
        if not is_installed:
            # As `cargo install --git` leaves it.
            command = CHECKOUT / "target/debug/dagrt"
            version = subprocess.check_output([command, "--version"], text=True).split()[1]
            commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=CHECKOUT, text=True)
            (home / "cargo/bin").mkdir()
            shutil.copy(command, home / "cargo/bin")
            source = f"git+file://{home}/dagrt#{commit.strip()}"
            record = f'[v1]\n"dagrt-cli {version} ({source})" = ["dagrt"]\n'
            (home / "cargo/.crates.toml").write_text(record)
        for user in (0, NOBODY):
            shutil.rmtree(home / "robot", ignore_errors=True)
            subprocess.run(["chown", "-R", f"{user}:{user}", home], check=True)
            shell = Shell(home, user, home)
            if is_installed:
                shell.run(f"cargo install --force --locked --git file://{home}/dagrt dagrt-cli")
            follow(shell, home / "dagrt/docs/tutorial.md")


if __name__ == "__main__":
    main()
