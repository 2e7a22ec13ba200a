"""The file: a zip of ``jdlm.json`` and ``arrays.bin``, replaced in one step."""

import hashlib
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from jdlm.runtime.devices import double_precision
from jdlm.runtime.limits import require_memory
from jdlm.workflow.storage.classes import RESULTS
from jdlm.workflow.storage.encoding import Encoder, MissingFunctionError, decoded

VERSION = 1
Functions = Mapping[str, Callable[..., Any]]
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
    OverflowError,
)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file, which takes the place of ``path`` only once it is whole and on disk."""
    path = Path(path).expanduser()
    if path.exists() and not (path.is_file() or path.is_dir()):
        # A pipe or a device is written to, never replaced.
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    if path.is_dir() or not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path}: give the name of a file in a folder that exists."
        )
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            if path.exists():
                partial.chmod(path.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write(path: Any, value: Any) -> None:
    with double_precision():
        content = (encode := Encoder())(value)
    text = json.dumps({"format": "jdlm", "version": VERSION, "content": content}, allow_nan=False)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("jdlm.json", text, zipfile.ZIP_DEFLATED)
        with archive.open("arrays.bin", "w", force_zip64=True) as arrays:
            for array in encode.arrays:
                arrays.write(array.tobytes())


@contextmanager
def _undamaged(path: Any) -> Iterator[None]:
    try:
        yield
    except MissingFunctionError:
        raise
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is damaged, or was not saved by jdlm ({type(error).__name__}: {error}). "
            "Restore it, or fit and save again."
        ) from None


def read(path: Any, functions: Functions) -> Any:
    with Path(path).expanduser().open("rb") as file:
        with _undamaged(path):
            archive = zipfile.ZipFile(file)
        require_memory(
            2 * sum(item.file_size for item in archive.infolist()),
            f"Loading {path}",
            "Use a smaller file",
        )
        with _undamaged(path):
            whole = json.loads(archive.read("jdlm.json"))
            is_newer = whole["version"] > VERSION
        if is_newer:
            raise ValueError(
                f"{path} has format version {whole['version']}, from a newer jdlm; this one reads "
                f"up to {VERSION}. Upgrade jdlm."
            )
        with _undamaged(path), double_precision():
            return decoded(whole["content"], archive.read("arrays.bin"), functions)


def load(path: Any, *, functions: Functions | None = None) -> Any:
    """The result that ``save`` wrote, in this release or any earlier one. No code in it is run.

    A model built on your own ``functions`` needs them again, by the names of their arguments.
    """
    if not isinstance(found := read(path, functions or {}), RESULTS):
        raise ValueError(f"{path} holds no fit. If it is part of a checkpoint, repeat that call.")
    return found


def fingerprint(value: Any) -> tuple[str, Functions]:
    """A digest of everything in ``value``, and the functions that it holds."""
    with double_precision():
        digest = hashlib.sha256(json.dumps((encode := Encoder())(value), sort_keys=True).encode())
    for array in encode.arrays:
        digest.update(array.tobytes())
    for code in filter(None, (getattr(f, "__code__", None) for f in encode.functions.values())):
        constants = [c for c in code.co_consts if isinstance(c, int | float | str)]
        digest.update(code.co_code + repr((constants, code.co_names)).encode())
    return digest.hexdigest(), encode.functions
