"""Installs the built wheel, and then a git URL, outside the checkout and without extras."""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def run(*command, folder):
    subprocess.run([str(part) for part in command], cwd=folder, check=True)


def main():
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        run(sys.executable, "-m", "build", "--quiet", "--outdir", folder, ROOT, folder=folder)
        sources = {"wheel": next(folder.glob("*.whl"))}
        if (ROOT / ".git").exists():  # a downloaded archive has no history to install from
            sources["git"] = f"git+{ROOT.as_uri()}"
        for name, source in sources.items():
            venv.create(folder / name, with_pip=True)
            python = folder / name / "bin" / "python"
            run(python, "-m", "pip", "install", "--quiet", source, folder=folder)
            run(
                python, "-I", "-W", "error", Path(__file__).with_name("installed.py"), folder=folder
            )
            print(f"installed from {name}: admits a machine and refuses a stranger")


if __name__ == "__main__":
    main()
