"""pip installs the latest release of whatever a lock leaves out, so the locks must be complete."""

import configparser
import re

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from examples.demo.servers import ROOT


def settings_in(name):
    settings = configparser.ConfigParser()
    settings.read(ROOT / name)
    return settings


def requirements_in(text):
    return [Requirement(line) for line in text.splitlines() if line and not line.startswith("#")]


def locks_and_their_sources():
    tox = settings_in("tox.ini")
    for command in tox["testenv:lock"]["commands"].split("{[lock]compile}")[1:]:
        lock, *sources = re.findall(r"[\w./-]+\.txt", command + tox["lock"]["compile"])
        yield pytest.param(lock, sources, id=lock)


@pytest.mark.parametrize(("lock", "sources"), list(locks_and_their_sources()))
def test_lock_pins_every_requirement_and_names_no_path_or_host(lock, sources):
    setup, text = settings_in("setup.cfg"), (ROOT / lock).read_text()
    texts = [setup["options"]["install_requires"], *setup["options.extras_require"].values()]
    texts += [(ROOT / source).read_text() for source in sources]
    pins = [(pin.name, str(pin.specifier).removeprefix("==")) for pin in requirements_in(text)]

    def is_pinned(wanted):
        versions = [version for name, version in pins if name == canonicalize_name(wanted.name)]
        return versions and all(version in wanted.specifier for version in versions)

    unpinned = [str(each) for each in requirements_in("\n".join(texts)) if not is_pinned(each)]
    assert unpinned == [], "run: python3 run.py test -e lock"
    assert "/" not in text
