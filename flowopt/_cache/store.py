"""A folder of named byte strings, which processes share and which never raises an `OSError`.

What is read from it runs as machine code. So the folder and each file must be this user's, and
closed to others' writing. A file is written under another name and then renamed, and a checksum
covers its name and its bytes.
"""

import contextlib
import dataclasses
import hashlib
import os
import re
import stat
from collections.abc import Iterator
from typing import NamedTuple

# Beyond this many bytes the files that were used longest ago are dropped.
LIMIT_BYTES = 2**29
# No file may take more than this fraction of the limit, or it would push out all the others.
_LARGEST_FRACTION = 0.25
_SUFFIX = ".flowopt"
# The folder may hold other things too. These are our files, whole or half written.
_OURS = re.compile(rf"[0-9a-f]+-[0-9a-f]+{re.escape(_SUFFIX)}(\.[0-9a-f]+)?")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class File(NamedTuple):
    """A file of the store, with the time of its last use in nanoseconds."""

    used: int
    size: int
    name: str


@dataclasses.dataclass(frozen=True)
class Store:
    """The files in one folder. A name is two hexadecimal numbers with a hyphen between them."""

    folder: str
    limit: int = LIMIT_BYTES

    def read(self, name: str) -> bytes | None:
        """Return the bytes under a name, or `None` if they are missing, damaged or untrusted."""
        with contextlib.suppress(OSError), self._open() as folder:
            # Opening a pipe would wait for a writer.
            flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
            with open(
                name + _SUFFIX, "rb", opener=lambda n, _: os.open(n, flags, dir_fd=folder)
            ) as file:
                status = os.fstat(file.fileno())
                if not (stat.S_ISREG(status.st_mode) and _is_private(status)):
                    return None
                checksum, data = file.read(_CHECKSUM_BYTES), file.read()
                if checksum == _checksum(name, data):
                    with contextlib.suppress(OSError):
                        os.utime(file.fileno())
                    return data
        return None

    def write(self, name: str, data: bytes) -> None:
        """Keep the bytes under a name if that is possible, and drop what is beyond the limit."""
        if len(data) > _LARGEST_FRACTION * self.limit:
            return
        draft = f"{name}{_SUFFIX}.{os.urandom(8).hex()}"
        with contextlib.suppress(OSError), self._open(creates=True) as folder:
            try:
                with open(
                    draft, "xb", opener=lambda n, f: os.open(n, f, 0o600, dir_fd=folder)
                ) as file:
                    file.write(_checksum(name, data))
                    file.write(data)
                os.replace(draft, name + _SUFFIX, src_dir_fd=folder, dst_dir_fd=folder)
            finally:
                _remove(draft, folder)
            files = _list_files(folder)
            excess = sum(file.size for file in files) - self.limit
            for oldest in files:
                if excess > 0 and _remove(oldest.name, folder):
                    excess -= oldest.size

    def has_prefix(self, prefix: str) -> bool:
        """Tell whether any name starts like this."""
        with contextlib.suppress(OSError), self._open() as folder:
            return any(name.startswith(prefix) for name in os.listdir(folder))
        return False

    def files(self) -> list[File]:
        """List the files, from the one that was used longest ago."""
        with contextlib.suppress(OSError), self._open(must_be_private=False) as folder:
            return _list_files(folder)
        return []

    def clear(self) -> None:
        """Remove the store's files, and leave anything else in the folder."""
        with contextlib.suppress(OSError), self._open(must_be_private=False) as folder:
            for file in _list_files(folder):
                _remove(file.name, folder)

    def obstacle(self) -> str:
        """Make the folder, and return why nothing can be written there, or an empty string."""
        try:
            with self._open(creates=True):
                return "" if os.access(self.folder, os.W_OK) else "the folder is read-only"
        except OSError as error:
            return error.strerror or str(error)

    @contextlib.contextmanager
    def _open(self, creates: bool = False, must_be_private: bool = True) -> Iterator[int]:
        """Yield a descriptor of the folder, so that no other can take its place once checked."""
        if os.name != "posix":
            raise OSError("flowopt's compiler has not been tried on this system")
        if creates:
            os.makedirs(self.folder, 0o700, exist_ok=True)
        folder = os.open(self.folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            if must_be_private and not _is_private(os.fstat(folder)):
                raise OSError("the folder is another user's, or others can write to it")
            yield folder
        finally:
            os.close(folder)


def setting() -> str:
    """Return the value of `FLOWOPT_CACHE`."""
    return os.environ.get("FLOWOPT_CACHE", "")


def default_store() -> Store | None:
    """Return the store that `FLOWOPT_CACHE` names or else the user's, or `None` if it is off."""
    if (folder := setting()).lower() == "off":
        return None
    if folder.lower() not in ("", "on"):
        return Store(os.path.expanduser(folder))
    import platformdirs

    try:
        folder = platformdirs.user_cache_dir("flowopt", appauthor=False)
    except (KeyError, OSError, RuntimeError):
        return None
    # A user may have no home.
    return Store(folder) if os.path.isabs(folder) else None


def _is_private(status: os.stat_result) -> bool:
    """Tell whether a file or a folder is this user's, and no one else can write to it."""
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(name: str, data: bytes) -> bytes:
    checksum = hashlib.sha256(name.encode())
    checksum.update(data)
    return checksum.digest()


def _list_files(folder: int) -> list[File]:
    """List the store's files in an open folder, from the one that was used longest ago."""
    files = []
    for name in filter(_OURS.fullmatch, os.listdir(folder)):
        # Another process may remove it meanwhile.
        with contextlib.suppress(OSError):
            status = os.stat(name, dir_fd=folder, follow_symlinks=False)
            files.append(File(status.st_mtime_ns, status.st_size, name))
    return sorted(files)


def _remove(name: str, folder: int) -> bool:
    """Try to remove a file, and tell whether it is gone."""
    try:
        os.unlink(name, dir_fd=folder)
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return True
