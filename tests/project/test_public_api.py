"""public_api.txt pins what users may rely on. Lines may be added; none may change or go."""

import dataclasses
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import machine_auth
from machine_auth._common.errors import DESCRIPTIONS
from tests.support.command import machine_auth as run_command

SOURCE = "".join(path.read_text() for path in Path(machine_auth.__file__).parent.rglob("*.py"))
COMMANDS = ["", "serve", "token", "verify", "revoke"]
COMMANDS += [f"revoke {action}" for action in ("token", "machine", "restore", "list")]
# Users get these from the library. How they are built is ours to change.
NOT_BUILT_BY_USERS = (
    "MachineIdentity",
    "FakeIssuer",
    "VerifierStats",
    "SourceStats",
    "MachineAuthConfig",
)


def signature_of(function):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return ("async " if inspect.iscoroutinefunction(function) else "") + str(
        inspect.Signature(parameters)
    )


def describe_class(name, cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("machine_auth")]
    is_built = cls.__name__ not in NOT_BUILT_BY_USERS and not issubclass(cls, Exception)
    bases = [base.__name__ for base in cls.__bases__ if issubclass(cls, Exception)]
    yield f"{name} {signature_of(cls) if is_built else 'class'} {' '.join(bases)}".strip()
    members = {member for base in ours for member in vars(base) if not member.startswith("_")}
    if dataclasses.is_dataclass(cls):
        members |= {field.name for field in dataclasses.fields(cls)}
    for member in sorted(members):
        value = getattr(cls, member, None)
        if callable(value):
            assert value.__doc__, f"{name}.{member} has no docstring"
            yield f"{name}.{member} {signature_of(value)}"
        else:
            yield f"{name}.{member}" + (f" = {value}" if type(value) is int else "")


def describe_everything():
    found = [
        module.name for module in pkgutil.walk_packages(machine_auth.__path__, "machine_auth.")
    ]
    for module_name in ["machine_auth", *(name for name in found if "._" not in name)]:
        module = importlib.import_module(module_name)
        for name in module.__all__:
            value, path = getattr(module, name), f"{module_name}.{name}"
            assert value.__doc__, f"{path} has no docstring"
            if inspect.isclass(value):
                yield from describe_class(path, value)
            else:
                yield f"{path} {signature_of(value)}"
    yield from (f"code {code}" for code in DESCRIPTIONS)
    for command in COMMANDS:
        flags = re.findall(
            r"^  (?:-h, )?(--[\w-]+)", run_command(*command.split(), "--help").out, re.M
        )
        yield from (" ".join(["machine-auth", *command.split(), flag]) for flag in flags)
    for kind, pattern in {
        "variable": r'"((?:MACHINE_AUTH|CLERK|NEXT_PUBLIC)_[A-Z_]+)"',
        "check": r'id="(machine_auth\.\w+)"',
    }.items():
        yield from (f"{kind} {name}" for name in sorted(set(re.findall(pattern, SOURCE))))


def test_public_api_is_as_pinned():
    pinned = Path(__file__).with_name("public_api.txt").read_text().splitlines()
    assert list(describe_everything()) == pinned
