"""Runs an earlier release's own code, which it takes from git."""

import os
import shutil
import subprocess

import pytest

from examples.demo.servers import ROOT

COMMITS = {"0.1.0": "61e66d2", "0.3.0": "32f1b79", "0.4.0": "38f7b7f"}


def running_commit(commit, folder):
    """Unpack the commit's package, and return the options with which a subprocess imports it."""
    command = ["git", "archive", commit, "machine_auth"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    return _importing_from(folder)


def running_working_tree(folder):
    shutil.copytree(ROOT / "machine_auth", folder / "machine_auth")
    return _importing_from(folder)


def _importing_from(folder):
    # Its package has our name, so its lines would count as ours.
    env = {name: value for name, value in os.environ.items() if "COVERAGE" not in name}
    # Servers are started in the checkout, and must not find today's package there first.
    env |= {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "PYTHONSAFEPATH": "1"}
    return {"cwd": folder, "env": env}


def running_release(version, folder):
    try:
        return running_commit(COMMITS[version], folder)
    except subprocess.CalledProcessError:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"this checkout has no history to take version {version} from")
