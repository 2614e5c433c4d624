"""`log_decision`: an audit log, in the form that `machine-auth access --calls` replays."""

import functools
import json
import logging
from datetime import UTC, datetime

from machine_auth._http.decision import Decision

logger = logging.getLogger("machine_auth")
decision_logger = logging.getLogger("machine_auth.decisions")


def log_decision(request: object, decision: Decision) -> None:
    """Log one line of JSON for a request. Pass this function as `on_decision`.

    The line goes to the logger `machine_auth.decisions`, at INFO. If that level is off, or no
    handler takes it, one warning says so.

    request: the request, which this function does not read.
    decision: its outcome.

    The line has `time` in ISO 8601 and UTC, `method`, `path`, `machine`, `name`, `issuer`,
    `credential`, `refused`, and the code of any `error`. `machine` is the decision's `machine_id`,
    so it and the next three also describe a machine that was not accepted. The line is printable
    ASCII whatever a path or a name holds. It has no token, key or query.
    """
    if not _is_written(decision_logger, logging.INFO):
        _warn_once()
    # Even with no handler it may be read, as Sentry does by patching `logging`.
    if not decision_logger.isEnabledFor(logging.INFO):
        return
    machine = decision.identity or getattr(decision.error, "_machine_auth_machine", None)
    machine_id = getattr(machine, "machine_id", decision.machine_id)
    line = {
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "method": decision.method,
        "path": decision.path,
        "machine": machine_id,
        "name": getattr(machine, "name", machine_id),
        "issuer": getattr(machine, "issuer", None),
        "credential": getattr(machine, "credential", None),
        "refused": decision.refused,
        "error": None if decision.error is None else decision.error.code,
    }
    # In a user's test, the identity may be a stand-in whose fields are not text.
    decision_logger.info("%s", json.dumps(line, default=str))


# Pickles hold this name, so the file that defines the function can still be moved.
log_decision.__module__ = "machine_auth"


def _is_written(source: logging.Logger, level: int) -> bool:
    """Tell whether any handler would get a record. Python's last resort drops those at INFO."""
    current = source if source.isEnabledFor(level) else None
    while current is not None:
        if any(handler.level <= level for handler in current.handlers):
            return True
        current = current.parent if current.propagate else None
    return False


@functools.cache
def _warn_once() -> None:
    logger.warning(
        "log_decision writes nothing: set the logger machine_auth.decisions to INFO and give it a "
        "handler, as logging.basicConfig(level=logging.INFO) does"
    )
