"""Set up a virtual environment in .run-env, then run the demo or the tests.

python3 run.py demo
python3 run.py test [arguments for tox]
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PYTHON = ROOT / ".run-env" / "bin" / "python"
TASKS = {
    "demo": (["--editable", ".[examples]"], ["-m", "examples.demo"]),
    "test": (["tox>=4.21"], ["-m", "tox", "run"]),
}


def main() -> None:
    """Install what the task needs, then become it, so that signals and exit codes are its own."""
    if sys.version_info < (3, 11):  # noqa: UP036 - this runs before anything checks the version
        sys.exit("machine_auth needs Python 3.11 or newer")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    requirements, command = TASKS[sys.argv[1]]
    os.chdir(ROOT)
    print("Setting up .run-env ...", flush=True)
    if not (PYTHON.exists() and PYTHON.with_name("pip").exists()):
        venv.create(ROOT / ".run-env", with_pip=True, symlinks=True)
    install = [PYTHON, "-m", "pip", "install", "--quiet", *requirements]
    result = subprocess.run(install, capture_output=True, text=True, check=False)
    if result.returncode:
        sys.exit(f"pip failed:\n{result.stdout}{result.stderr}")
    # pyenv hides the Pythons that are not selected, and tox should find them all.
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    others = map(str, sorted(pyenv.glob("versions/3.*/bin")))
    os.environ["PATH"] = os.pathsep.join([os.environ.get("PATH", os.defpath), *others])
    os.execv(PYTHON, [str(PYTHON), *command, *sys.argv[2:]])  # noqa: S606


if __name__ == "__main__":
    main()
