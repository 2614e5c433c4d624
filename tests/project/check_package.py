"""Installs the built wheel, and then a git URL, outside the checkout and without extras.

Its argument is the lock file. Without one, it installs the latest releases, whose warnings pass.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def run(*command, folder):
    subprocess.run([str(part) for part in command], cwd=folder, check=True)


def main(lock_file=None):
    warnings = []
    if lock_file:
        warnings = ["-W", "error"]
        # As a URL, since pip splits these variables at spaces.
        url = Path(lock_file).resolve().as_uri()
        os.environ.update(PIP_CONSTRAINT=url, PIP_BUILD_CONSTRAINT=url)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        run(sys.executable, "-m", "build", "--quiet", "--outdir", folder, ROOT, folder=folder)
        sources = {"wheel": next(folder.glob("*.whl"))}
        # A downloaded archive has no history to install from, but CI must have it.
        if (ROOT / ".git").exists() or os.environ.get("CI"):
            sources["git"] = f"git+{ROOT.as_uri()}"
        for name, source in sources.items():
            venv.create(folder / name, with_pip=True)
            python = folder / name / "bin" / "python"
            run(python, "-m", "pip", "install", "--quiet", source, folder=folder)
            run(python, "-I", *warnings, Path(__file__).with_name("installed.py"), folder=folder)
            print(f"installed from {name}: admits a machine and refuses a stranger")


if __name__ == "__main__":
    main(*sys.argv[1:])
