"""Holds today's public surface against what has been released: additions pass, breaks fail."""

import ast
import dataclasses
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import machine_auth
from machine_auth._common.errors import DESCRIPTIONS
from tests.support.command import machine_auth as run_command

SOURCE = "".join(path.read_text() for path in Path(machine_auth.__file__).parent.rglob("*.py"))
COMMANDS = ["", "serve", "token", "verify", "revoke", "routes", "access", "hash-key"]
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


def parts(line):
    """Split a line into its name, with "async" if it is, and its parameters if it has any."""
    name, parenthesis, rest = re.sub(r"<[^>]*>", lambda found: repr(found[0]), line).partition("(")
    return name, parenthesis and ast.parse(f"def f({rest}: ...").body[0].args


def defaults(parameters):
    """Map each named parameter to its default's source, or None if it is required."""
    positional = parameters.posonlyargs + parameters.args
    values = [None] * (len(positional) - len(parameters.defaults)) + parameters.defaults
    pairs = zip(positional + parameters.kwonlyargs, values + parameters.kw_defaults, strict=True)
    return {name.arg: value and ast.unparse(value) for name, value in pairs}


def takes_every_call(old, new):
    before, after = defaults(old), defaults(new)
    old_order, new_order = ([name.arg for name in each.args] for each in (old, new))
    return (
        new_order[: None if old.vararg else len(old_order)] == old_order
        and all(name in after and value in (None, after[name]) for name, value in before.items())
        and all(value or name in before for name, value in after.items())
        and (new.vararg or not old.vararg)
        and (new.kwarg or not old.kwarg)
    )


def broken(released, today):
    current = dict(map(parts, today))

    def is_kept(name, old):
        new = current.get(name)
        return takes_every_call(old, new) if old and new else new == old

    return [line for line in released if not is_kept(*parts(line))]


@pytest.mark.parametrize("file", ["public_api.txt", "public_api_since.txt"])
def test_released_surface_is_kept(file):
    released = Path(__file__).with_name(file).read_text().splitlines()
    assert broken(released, describe_everything()) == []


@pytest.mark.parametrize(
    ("released", "today", "is_kept"),
    [
        ("f (a, *, b=1)", "f (a, *, c=None, b=1)", True),
        ("f (a, b=1)", "f (a, b=1, c=2)", True),
        ("f (a)", "f (a=1)", True),
        ("f (*ids)", "f (*ids, issuer=None)", True),
        ("f (clock=<built-in function time>)", "f (clock=<built-in function time>)", True),
        ("f (a)", "g (a)", False),
        ("f (a)", "f (b)", False),
        ("f (a)", "f async (a)", False),
        ("f (a)", "f", False),
        ("f (a)", "f (a, b)", False),
        ("f (a)", "f (a, *, b)", False),
        ("f (a, b=1)", "f (a, *, b=1)", False),
        ("f (a, b=1)", "f (a, c=1, b=1)", False),
        ("f (*, b=1)", "f (*, b=2)", False),
        ("f (*, b=1)", "f (*, b)", False),
        ("f (*, b=1)", "f ()", False),
        ("f (*ids)", "f (first=None, *ids)", False),
        ("f (*ids)", "f ()", False),
        ("f (**options)", "f ()", False),
        ("E.status = 401", "E.status = 403", False),
        ("E class AuthError", "E class Exception", False),
    ],
)
def test_comparison_tells_an_addition_from_a_break(released, today, is_kept):
    assert broken([released], [today, "code new"]) == ([] if is_kept else [released])


def test_plain_use_imports_no_optional_part():
    program = (
        "import sys, machine_auth.starlette, machine_auth.wsgi\n"
        "machine_auth.wsgi.MachineAuthMiddleware(None, machine_auth.Verifier('https://a.test'))\n"
        "print(*sys.modules)"
    )
    imported = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    optional = ("binding", "mcp", "providers", "introspection", "_redis.", "client")
    ours = [name for name in imported if name.startswith("machine_auth")]
    assert "machine_auth._core.engine" in ours
    assert [name for name in ours if any(part in name for part in optional)] == []
