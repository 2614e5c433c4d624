"""Reads the list from a file or a function, and keeps it fresh."""

import codecs
import hashlib
import logging
import stat
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from machine_auth._calls.callbacks import call_callback, wrong_result
from machine_auth._common.concurrency import Deadline
from machine_auth._common.errors import ConfigurationError, LoadError, UnavailableError
from machine_auth._common.text import one_line
from machine_auth._refresh.policy import Policy
from machine_auth._refresh.value import LoadResult, RefreshedValue
from machine_auth._registry.entries import MachineList, machine_list

_MEBIBYTE = 1024 * 1024
_MAX_FILE_SIZE = 256 * _MEBIBYTE  # over a million usual entries


@dataclass(frozen=True, kw_only=True)
class Options:
    """The checked arguments of a `MachineRegistry`."""

    source: Path | Callable[[], object]
    claims: tuple[str, ...]
    ttl: float
    max_stale: float
    timeout: float


class RegistrySource:
    """The current list of one registry. A file is read at once, and a function at first use.

    last_good: the list that was loaded last, however long ago, or None.
    """

    def __init__(self, given: Options) -> None:
        self.options = given
        self.last_good: MachineList | None = None
        self._deadline = Deadline(given.timeout, is_exclusive=True)
        self._file_digest: bytes | None = None  # of the content that was parsed last
        self._file_fault: str | None = None  # what was wrong with that content
        what = "the registry"
        if isinstance(given.source, Path):
            what += f" {one_line(str(given.source))}"
        self.value = RefreshedValue(
            what,
            self._load,
            Policy(max_stale=given.max_stale, max_backoff=given.ttl),
            _unavailable,
            time_limit=given.timeout,
            failure_log_level=logging.ERROR,  # The service's own list is at fault.
        )
        if isinstance(path := given.source, Path):
            try:
                self.value.load_now(lambda: self._load_content(_read(path)))
            except LoadError as error:
                raise ConfigurationError(f"could not read {what}: {error}") from None

    def _load(self) -> LoadResult[MachineList]:
        source = self.options.source
        if isinstance(source, Path):
            # Only the reading has a time limit, or a very large file might never load.
            return self._load_content(self._deadline.run(lambda: _read(source)))
        call = partial(call_callback, "its function", partial(self._list_from, source))
        return self._accept(self._deadline.run(call))

    def _list_from(self, function: Callable[[], object]) -> MachineList:
        """Check the result within the call, since a lazy mapping may query a database."""
        document = function()
        if not isinstance(document, Mapping):
            raise wrong_result("its function", document, "a mapping")
        return self._check(document)

    def _load_content(self, content: bytes) -> LoadResult[MachineList]:
        """Parse the file's content, unless it is the same as last time."""
        # Its size and its time would not do, since a file can change and keep both.
        digest = hashlib.sha256(content).digest()
        if digest != self._file_digest:
            try:
                self._accept(self._check(_toml_in(content)))
                self._file_fault = None
            except LoadError as error:
                self._file_fault = str(error)
            self._file_digest = digest
        if self._file_fault is not None or self.last_good is None:
            raise LoadError(str(self._file_fault))
        return LoadResult(self.last_good, self.options.ttl)

    def _accept(self, machines: MachineList) -> LoadResult[MachineList]:
        """Keep the last list if the new one equals it, so that cached tokens stay valid."""
        if self.last_good is None or machines != self.last_good:
            self.last_good = machines
        return LoadResult(self.last_good, self.options.ttl)

    def _check(self, document: Mapping[str, object]) -> MachineList:
        try:
            return machine_list(document, self.options.claims)
        except ConfigurationError as error:
            raise LoadError(str(error)) from None


def _read(path: Path) -> bytes:
    """Open the file by its path each time, since it may have been replaced."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):  # Opening a pipe might never return.
            raise LoadError("it is not a regular file")
        if status.st_size > _MAX_FILE_SIZE:
            raise LoadError(f"it is larger than the limit of {_MAX_FILE_SIZE // _MEBIBYTE} MiB")
        return path.read_bytes()
    except OSError as error:
        raise LoadError(error.strerror or type(error).__name__) from None
    except ValueError:
        raise LoadError("that is not a valid path") from None


def _toml_in(content: bytes) -> dict[str, object]:
    import tomllib  # Only here, so that a service with no such file never pays for the import.

    try:
        return tomllib.loads(_text_of(content))
    except ValueError as error:  # Its message gives the line, and quotes no value.
        raise LoadError(f"it is not valid TOML: {one_line(str(error))}") from None
    except RecursionError:
        raise LoadError("it is nested too deeply") from None


def _text_of(content: bytes) -> str:
    is_utf_16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf_16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise LoadError(f"line {line} is not UTF-8: save the file as UTF-8") from None
    if "\0" in text:
        raise LoadError("it holds zero bytes, as UTF-16 and UTF-32 do: save the file as UTF-8")
    return text


def _unavailable(hint: str, retry_after: int, _failure: LoadError) -> UnavailableError:
    return UnavailableError("registry_unavailable", hint, retry_after=retry_after)
