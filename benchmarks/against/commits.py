"""Copy a commit's jmc out of git, leaving the checkout as it is."""

import compileall
import io
import pathlib
import subprocess
import zipfile


class BadCommit(Exception):
    """There is no jmc to be had from the commit that was named."""


def export(repository: pathlib.Path, commit: str, folder: pathlib.Path) -> None:
    """Write the package as it was at `commit` to `folder/jmc`."""
    command = ["git", "archive", "--format=zip", "--end-of-options", commit, "jmc"]
    try:
        done = subprocess.run(command, cwd=repository, capture_output=True)
    except FileNotFoundError:
        raise BadCommit("--against needs git, which is not installed") from None
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip().removeprefix("fatal: ")
        raise BadCommit(f"cannot export jmc from {commit!r} ({reason}); name a commit, a tag or a branch")
    with zipfile.ZipFile(io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder)
    compileall.compile_dir(folder, quiet=2)  # as in the checkout, an import then need not compile Python
