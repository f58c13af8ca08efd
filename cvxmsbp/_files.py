"""Write files so that a failure, an interrupt or a kill loses nothing.

A folder of results holds the files of one run, and a hidden list of their names. A new run

1. writes its files and its list in a hidden folder of drafts,
2. moves the listed files to a folder named for their time, and their list last,
3. moves its own list into place, and then its files.

Each move is atomic, so the folder never holds files of both runs, and every file of ours in it is
on the list. After a kill, the next run finishes step 2. Any other failure undoes the moves.
"""

import os
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from cvxmsbp._notes import FilePath, series
from cvxmsbp._stored import unlisted_run
from cvxmsbp.errors import InputError

_LIST = ".cvxmsbp-files"
_DRAFT = ".cvxmsbp-draft-"


def write_file(path: Path, text: str) -> None:
    """Replace one file in a single step, and keep its permissions."""
    draft = path.with_name(_DRAFT + uuid.uuid4().hex)
    with _explained(path), ExitStack() as cleanup:
        path.parent.mkdir(parents=True, exist_ok=True)
        cleanup.callback(draft.unlink, missing_ok=True)
        _write_draft(draft, text, like=path)
        os.replace(draft, path)


def check_folder(folder: FilePath, names: Iterable[str]) -> Path:
    """Return the folder with ``~`` expanded, if a run may write files of these `names` in it."""
    folder = Path(os.path.expanduser(folder))
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(f"{existing} is not a folder that can be written to. Choose another.")
    ours = _earlier_files(folder)
    if taken := [name for name in names if name not in ours and os.path.lexists(folder / name)]:
        raise InputError(
            f"The folder {folder} has {series(taken)}, which no earlier run wrote there. Your own "
            "files are never replaced: write the results to another folder."
        )
    return folder


def write_run(folder: Path, texts: Mapping[str, str]) -> Path | None:
    """Write a run's files by name, and return where an earlier run's went, if there were any.

    The first of the `texts` is the last to arrive and the first to leave, so a folder that has it
    has the whole run. A file takes the permissions of the earlier one of its name.
    """
    check_folder(folder, texts)
    earlier = _earlier_files(folder)
    drafts = folder / (_DRAFT + uuid.uuid4().hex)
    aside = None
    with _explained(folder), ExitStack() as cleanup, ExitStack() as undo:
        for stale in folder.glob(_DRAFT + "*"):
            shutil.rmtree(stale, ignore_errors=True)
        cleanup.callback(shutil.rmtree, drafts, ignore_errors=True)
        drafts.mkdir(parents=True)
        for name, text in {_LIST: "\n".join(texts), **texts}.items():
            _write_draft(drafts / name, text, like=folder / name)

        def move(name: str, source: Path, target: Path) -> None:
            # Registered first, so that an interrupt just after the move cannot miss it.
            undo.callback(_move_back, source / name, target / name)
            os.replace(source / name, target / name)

        if earlier:
            aside = _aside(folder, earlier)
            undo.callback(_remove_if_empty, aside)
            aside.mkdir(exist_ok=True)
            for name in [*earlier, _LIST]:
                move(name, folder, aside)
        for name in [_LIST, *reversed(list(texts))]:
            move(name, drafts, folder)
        undo.pop_all()
    return aside


def _earlier_files(folder: Path) -> list[str]:
    """Return the names of the last run's files that are still in the folder."""
    if not (folder / _LIST).is_file():
        return unlisted_run(folder)
    present = {path.name for path in folder.iterdir() if path.is_file()} - {_LIST}
    listed = (folder / _LIST).read_text(encoding="utf-8", errors="replace").splitlines()
    return [name for name in dict.fromkeys(listed) if name in present]


def _aside(folder: Path, earlier: list[str]) -> Path:
    """Return the folder for the `earlier` files. A move that a kill cut short gets the same one."""
    listing = folder / _LIST
    if not listing.exists():
        written = (folder / earlier[0]).stat().st_mtime
        write_file(listing, "\n".join(earlier))
        os.utime(listing, (written, written))
    stem = time.strftime("earlier-%Y-%m-%d-%H%M%S", time.localtime(listing.stat().st_mtime))
    aside, count = folder / stem, 1
    while any(os.path.lexists(aside / name) for name in [*earlier, _LIST]):
        count += 1
        aside = folder / f"{stem}-{count}"
    return aside


def _move_back(source: Path, target: Path) -> None:
    if not os.path.lexists(source):
        os.replace(target, source)


def _remove_if_empty(folder: Path) -> None:
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()


def _write_draft(draft: Path, text: str, like: Path) -> None:
    with draft.open("x", encoding="utf-8", newline="") as file:
        if like.is_file():
            # Before the text, so that a private file is never readable by others.
            shutil.copymode(like, draft)
        file.write(text)


@contextmanager
def _explained(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = " If another program has it open, close it." * isinstance(error, PermissionError)
        raise type(error)(
            f"{place} could not be written ({error}), so no file was changed.{remedy}"
        ) from error
