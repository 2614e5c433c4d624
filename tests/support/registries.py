"""Lists of machines, as a file and as a function."""

import hashlib
import json
import os

from machine_auth import MachineRegistry

KEY, OTHER_KEY = "legacy-0123456789abcdef0123", "second-0123456789abcdef0123"


def digest(key):
    return hashlib.sha256(key.encode()).hexdigest()


def keys(*texts, **fields):
    return [{"sha256": digest(text), **fields} for text in texts]


def usual_machines():
    return {
        "mch_cron": {
            "name": "nightly",
            "permissions": ["read", "write"],
            "claims": {"org": "acme"},
        },
        "legacy": {"permissions": ["read"], "claims": {"org": ["bolt"]}, "api_keys": keys(KEY)},
    }


def usual_document():
    """A pickle can name this function."""
    return {"machines": usual_machines()}


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {as_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return json.dumps(value) if isinstance(value, str | int) else str(value)


def write_list(path, machines):
    """Replace the file in one step, as a deployment should."""
    lines = ["[machines]"]
    for machine_id, entry in machines.items():
        lines.append(f"[machines.{json.dumps(machine_id)}]")
        lines += [f"{name} = {as_toml(value)}" for name, value in entry.items()]
    draft = path.with_suffix(".draft")
    draft.write_text("\n".join(lines) + "\n")
    os.replace(draft, path)
    return path


class Table:
    """A list in a database. Change `machines`, or set `fault` to what a load does first."""

    def __init__(self, machines=None):
        self.machines = usual_machines() if machines is None else machines
        self.loads, self.fault = 0, None

    def load(self):
        self.loads += 1
        if self.fault:
            self.fault()
        return {"machines": self.machines}

    def go_down(self):
        def fail():
            raise OSError("postgres://app:hunter2@db")

        self.fault = fail

    def registry(self, **options):
        self.latest = MachineRegistry(self.load, **{"claims": "org"} | options)
        return self.latest
