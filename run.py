"""Set up a virtual environment in .run-env, then run the demo or the tests.

python3 run.py demo
python3 run.py test            lint, types and the tests on this Python
python3 run.py test --rest     the other checks that CI runs
python3 run.py test --all      both, and the tests on every other Python that is installed
python3 run.py test --latest   add this to use the latest releases instead of the locked ones

Further arguments go to tox, such as -e NAME for one check.
"""

import os
import shlex
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PYTHON = ROOT / ".run-env" / "bin" / "python"
QUICK_CHECKS = ["lint", "types", f"py3{sys.version_info.minor}"]
# A warning is ours if Python attributes it to one of these modules. The others are only shown.
OUR_WARNINGS_ARE_ERRORS = "filterwarnings=default\nerror:::(machine_auth|examples)\\b"


def demo(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Return the arguments for `pip install`, and those for Python."""
    return ["--editable", ".[examples]"], ["-m", "examples.demo", *arguments]


def test(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Return the arguments for `pip install` and for Python, and set the variables for tox."""
    for_tox = [each for each in arguments if each not in ("--all", "--rest", "--latest")]
    install = ["--requirement", ".ci/requirements/tox.txt"]
    # pip keeps only one core busy, so environments that are only being set up run side by side.
    command = ["-m", "tox", "run-parallel" if "--notest" in arguments else "run"]
    if "--rest" in arguments:
        command += ["--skip-env", r"(lint|types|py3\d+)$"]
    elif "--all" not in arguments:
        os.environ.setdefault("TOXENV", ",".join(QUICK_CHECKS))  # -e wins over it
    if "--latest" in arguments:
        install += ["--upgrade"]
        command += ["--workdir", ".tox/latest", "--recreate"]
        os.environ["LOCK_FILE"] = ""
        os.environ["PYTEST_ADDOPTS"] = shlex.join(["--override-ini", OUR_WARNINGS_ARE_ERRORS])
    else:
        install += ["--constraint", ".ci/locks/newest.txt"]
    return install, [*command, *for_tox]


TASKS = {"demo": demo, "test": test}


def main() -> None:
    """Install what the task needs, then become it, so that signals and exit codes are its own."""
    if sys.version_info < (3, 11):  # noqa: UP036 - this runs before anything checks the version
        sys.exit("machine_auth needs Python 3.11 or newer")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    requirements, command = TASKS[sys.argv[1]](sys.argv[2:])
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
    others = map(str, [Path(sys.executable).parent, *sorted(pyenv.glob("versions/3.*/bin"))])
    os.environ["PATH"] = os.pathsep.join([os.environ.get("PATH", os.defpath), *others])
    os.execv(PYTHON, [str(PYTHON), *command])  # noqa: S606


if __name__ == "__main__":
    main()
