"""Files are replaced whole, or not at all."""

import uuid
from pathlib import Path


def write_whole(target: Path, content: bytes) -> None:
    """Through a file beside it, so that a write that fails leaves the earlier one whole."""
    target = target.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
