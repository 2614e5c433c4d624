"""The API reference lists every public name, and the fields of the objects that users read.

The site's build checks that each name is rendered.
"""

import importlib
import inspect
import pkgutil
import re
import typing
from pathlib import Path

import pytest

import machine_auth
from machine_auth import AuthError, Decision, MachineIdentity
from tests.support.docs import PAGES

ROW = re.compile(r"^\| \[`(?P<module>[\w.]+)`\]\((?P<link>.+?)\) \| .+ \| (?P<names>.+) \|$", re.M)
FIELD = re.compile(r"^\| `([a-z_]+)` \| (.+?) \| .+ \|$", re.M)
SUBCLASS = re.compile(r"^\| `(\w+Error)` \| (\d+) \|(.*)\|$", re.M)


def rows():
    return list(ROW.finditer(PAGES["reference"].read_text()))


def test_reference_lists_every_public_name_and_no_other():
    found = pkgutil.walk_packages(machine_auth.__path__, "machine_auth.")
    modules = ["machine_auth", *(each.name for each in found if "._" not in each.name)]
    public = {module: set(importlib.import_module(module).__all__) for module in modules}
    assert {row["module"]: set(re.findall(r"`(\w+)`", row["names"])) for row in rows()} == public


def test_each_module_links_to_its_own_source():
    for row in rows():
        source = Path(importlib.import_module(row["module"]).__file__)
        assert (PAGES["reference"].parent / row["link"]).samefile(source)


def section(cls):
    _, found = PAGES["reference"].read_text().split(f"\n## `{cls.__name__}`\n")
    return found.partition("\n## ")[0]


def public_members(owner):
    return {name: value for name, value in inspect.getmembers(owner) if not name.startswith("_")}


def as_documented(annotation):
    """Write `datetime.datetime | None` as "`datetime` or `None`"."""
    text = re.sub(r"(\w+\.)+(?=\w)", "", inspect.formatannotation(annotation))
    return " or ".join(f"`{each}`" for each in text.split(" | "))


def fields_of_error(error_class):
    members = public_members(error_class("expired", "a hint"))
    return {
        name: value
        for name, value in members.items()
        if not callable(value) and not hasattr(Exception, name)
    }


@pytest.mark.parametrize("cls", [MachineIdentity, Decision])
def test_reference_shows_every_field_with_its_type_and_every_method(cls):
    fields, methods = {}, set()
    for name, member in public_members(cls).items():
        if isinstance(member, property):
            fields[name] = as_documented(typing.get_type_hints(member.fget)["return"])
        elif callable(member):
            methods.add(name)
        else:
            fields[name] = as_documented(typing.get_type_hints(cls)[name])
    assert dict(FIELD.findall(section(cls))) == fields
    assert set(re.findall(r"`(\w+)\(", section(cls))) == methods


def test_reference_shows_every_field_of_an_error_with_its_type():
    fields = fields_of_error(AuthError)
    types = {name: as_documented(type(value)) for name, value in fields.items()}
    assert dict(FIELD.findall(section(AuthError))) == types


def test_reference_shows_the_status_and_the_added_fields_of_each_kind_of_error():
    inherited = fields_of_error(AuthError).keys()
    actual = {
        name: (member.status, fields_of_error(member).keys() - inherited)
        for name, member in public_members(machine_auth).items()
        if inspect.isclass(member) and AuthError in member.__mro__[1:]
    }
    assert actual == {
        name: (int(status), set(re.findall(r"`(\w+)`", added)))
        for name, status, added in SUBCLASS.findall(section(AuthError))
    }
