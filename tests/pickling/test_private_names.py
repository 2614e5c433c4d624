"""A module, class or function that a pickle names can never be renamed, so no more may be added.

Have a new class pickle as its options, under the name and the module that users import it by.
"""

import io
import pickle
from pathlib import Path

from cloudpickle.cloudpickle import subimport

from tests.support.stored_pickles import pickled_by

LISTED = set(Path(__file__).with_name("private_names.txt").read_text().split())


class NameRecorder(pickle.Unpickler):
    def __init__(self, pickled):
        super().__init__(io.BytesIO(pickled))
        self.names = set()

    def find_class(self, module, name):
        self.names.add(f"{module}.{name}")
        found = super().find_class(module, name)
        return self.import_module if found is subimport else found

    def import_module(self, name):
        """cloudpickle names a whole module if a function that it copies refers to one."""
        self.names.add(name)
        return subimport(name)


def private_names_pickled_by(release, folder):
    names = set()
    with pickled_by(release, folder) as stored:
        for pickled in stored.pickles.values():
            recorder = NameRecorder(pickled)
            recorder.load()
            names |= recorder.names
    return {name for name in names if name.startswith("machine_auth.") and "._" in name}


def test_todays_pickles_hold_no_private_name_that_is_not_listed(tmp_path):
    held = private_names_pickled_by(None, tmp_path)
    assert {"machine_auth._routing.flask", "machine_auth.fastapi._protect"} <= held
    assert held - LISTED == set()


def test_list_holds_just_the_names_that_version_0_4_froze(tmp_path):
    assert private_names_pickled_by("0.4.0", tmp_path) == LISTED
