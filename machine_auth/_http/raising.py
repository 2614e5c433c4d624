"""A decorator and `get_identity` refuse by raising, and the app's handlers may make a 500 of that.

So the refusal is also noted on the visit, and each adapter asks for it as a failed response passes
by. Nothing here lets a request in.
"""

from machine_auth._common.errors import AuthError, made_by_view, without_hint
from machine_auth._http.visit import Visit


def for_app(visit: Visit, error: AuthError) -> AuthError:
    """Return the error to raise into the app, which may show its text to the caller."""
    visit.guard.log.record(error)  # now, for it may never come back to us
    visit.logged = without_hint(error)
    _note(visit, visit.logged)
    return visit.logged


def note_crash(visit: Visit, error: BaseException) -> None:
    """Say what the app failed on. Anything but an AuthError keeps the 500 that it deserves."""
    if isinstance(error, AuthError):
        _note(visit, error)
    elif error.__context__ is not _noted(visit):  # or else a handler tripped over the refusal
        _note(visit, None)


def refusal_behind(visit: Visit, status: int) -> AuthError | None:
    """Hear of a response of 400 or more. If it is a 500 made from a refusal, return that."""
    error = _noted(visit)
    if error is None or _was_expected(error):
        return None
    visit.count(error)
    return error if status == 500 and not visit.is_refused else None


def _note(visit: Visit, error: AuthError | None) -> None:
    visit.raised = error
    made_by_view.set(None)


def _noted(visit: Visit) -> AuthError | None:
    own = made_by_view.get()
    return own if own and own.__traceback__ else visit.raised


def _was_expected(error: AuthError) -> bool:
    """Tell whether the code that called `get_identity` caught the error itself, and went on."""
    called = error.__traceback__ and error.__traceback__.tb_next
    return called is not None and called.tb_frame.f_code.co_name == "get_identity"
