"""Files are replaced whole, or not at all."""

import errno
import os
import uuid
from contextlib import suppress
from io import FileIO
from pathlib import Path


def _replace(target: Path, content: bytes) -> None:
    """Write through a file beside the target, which takes over its owner, its group and its mode."""
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if target.exists():
            earlier, now = target.stat(), draft.stat()
            if (earlier.st_uid, earlier.st_gid) != (now.st_uid, now.st_gid):
                os.chown(draft, earlier.st_uid, earlier.st_gid)
            draft.chmod(earlier.st_mode)
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)


def _overwrite(target: Path, content: bytes) -> None:
    """Write into the file itself, and put back what it held if that fails."""
    with target.open("r+b", buffering=0) as stream:
        earlier = stream.read()
        try:
            _fill(stream, content)
        except BaseException:
            _fill(stream, earlier)
            raise


def _fill(stream: FileIO, content: bytes) -> None:
    stream.seek(0)
    rest = memoryview(content)
    while rest:
        rest = rest[stream.write(rest) :]
    stream.truncate()


def write_whole(named: Path, content: bytes) -> None:
    """Write a file so that a write that fails leaves the earlier one whole. Any error names the user's file."""
    target = named.resolve()
    try:
        if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
            raise PermissionError(errno.EACCES, "The file is read-only")
        try:
            _replace(target, content)
        except PermissionError:  # The folder is read-only, or the file is another user's.
            if not target.is_file():
                raise
            _overwrite(target, content)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(named)) from error
