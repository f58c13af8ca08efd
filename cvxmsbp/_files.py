"""Write several files so that either all of them are replaced, or none."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path


def write_whole(texts: Mapping[Path, str]) -> None:
    """Write each text to its path, keeping the permissions of a file that is already there.

    The texts are written as drafts first. Then the old files are moved aside, which fails for one
    that another program has locked, and the drafts take their places. A failure undoes every move.
    """
    tag = uuid.uuid4().hex
    drafts = {path: path.with_name(f".{path.name}.{tag}.new") for path in texts}
    backups = {path: path.with_name(f".{path.name}.{tag}.old") for path in texts if path.is_file()}
    try:
        with ExitStack() as undo:
            for path, draft in drafts.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                with draft.open("x", encoding="utf-8", newline="") as file:
                    undo.callback(_delete, draft)
                    if path in backups:
                        # Before the text, so that a private file is never readable by others.
                        shutil.copymode(path, draft)
                    file.write(texts[path])
            for path, backup in backups.items():
                os.replace(path, backup)
                undo.callback(os.replace, backup, path)
            for path, draft in drafts.items():
                os.replace(draft, path)
                undo.callback(_delete, path)
            undo.pop_all()
    except OSError as error:
        remedy = " If another program has it open, close it." * isinstance(error, PermissionError)
        raise type(error)(
            f"{path} could not be written ({error.strerror or error}), so no file was changed."
            f"{remedy}"
        ) from error
    for backup in backups.values():
        _delete(backup)


def _delete(path: Path) -> None:
    if os.name == "nt" and path.exists():
        # Windows does not delete a read-only file.
        path.chmod(0o600)
    path.unlink(missing_ok=True)
