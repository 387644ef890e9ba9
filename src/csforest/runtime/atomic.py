"""Write a file so that readers see the old one or the new one, never a part."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from csforest.errors import InputError

PathLike = str | os.PathLike[str]


def checked_path(path: object) -> Path:
    """Return `path` if it is one."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {type(path).__name__}. Give its name.")
    return Path(path)


def _draft_beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")


def _cannot_write(path: PathLike, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. "
        "Choose a folder that exists, that you may write to and that has room."
    )


def _kept(draft: Path, target: Path, error: OSError) -> InputError:
    """Give a finished draft a name that can be opened, and say where it is."""
    stem, dot, ending = target.name.partition(".")
    with suppress(OSError):
        draft = draft.rename(target.with_name(f"{stem[:100]}-{secrets.token_hex(3)}{dot}{ending}"))
    return InputError(
        f"Cannot replace {target}: {error.strerror or error}. It may be open in another program. "
        f"The result is kept in {draft}."
    )


def _is_device(path: Path) -> bool:
    return path.is_char_device() or path.is_fifo()


def check_writable(path: PathLike | None, inputs: Iterable[PathLike | None] = ()) -> None:
    """Fail now, before any work, if `path` cannot be written or would replace an input."""
    if path is None or _is_device(checked_path(path)):
        return
    target = Path(path).resolve()
    for source in map(Path, filter(None, inputs)):
        same = target.exists() and source.exists() and target.samefile(source)
        if same or target == source.resolve():
            raise InputError(f"Writing {path} would overwrite {source}. Choose another name.")
        if source.resolve() in target.parents:
            raise InputError(f"{path} would become part of the input {source}. Write elsewhere.")
    if target.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another name.")
    probe = _draft_beside(target)
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise _cannot_write(path, error) from error


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a draft path, and move what was written there to `path` if the block succeeds."""
    if _is_device(checked_path(path)):  # /dev/null or a pipe must be written to, not replaced
        yield Path(path)
        return
    target = Path(path).resolve()
    draft, is_whole = _draft_beside(target), False
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        is_whole = True
        draft.replace(target)
    except OSError as error:
        if is_whole:  # as when a spreadsheet on Windows has the file open
            raise _kept(draft, target, error) from error
        raise _cannot_write(path, error) from error
    finally:
        if not is_whole:
            with suppress(OSError):
                draft.unlink()
