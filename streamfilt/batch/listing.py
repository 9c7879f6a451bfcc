"""Finds the files of a batch, and names the output of each."""

import codecs
import os
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from streamfilt.batch.options import Selection
from streamfilt.batch.patterns import Matcher, components, split_pattern
from streamfilt.errors import UsageError
from streamfilt.files.report import Report
from streamfilt.files.staging import is_leftover
from streamfilt.formats.registry import (
    AUDIO_SUFFIXES,
    FFMPEG_SUFFIXES,
    is_read_only_audio,
    missing_ffmpeg,
    suffix_of,
)

# Hidden folders are skipped too. They all hold deleted files, previews or resource forks.
_SYSTEM_FOLDERS = frozenset(
    {"$RECYCLE.BIN", "#recycle", "@eaDir", "__MACOSX", "lost+found", "System Volume Information"}
)
_MEDIA_SUFFIXES = AUDIO_SUFFIXES | FFMPEG_SUFFIXES
_JUNCTION_TAG = 0xA0000003  # stat.IO_REPARSE_TAG_MOUNT_POINT, which exists only on Windows.


class Task(NamedTuple):
    """One file of a batch."""

    source: str
    target: str
    size_bytes: int
    copy: bool = False  # It is not audio, and is copied unchanged.
    searched: bool = False  # A search found it; the user did not name it.
    removed: str | None = None  # Where to write what the filter takes out.


class _Search(NamedTuple):
    """The state of a search at one folder or file."""

    include: Matcher
    exclude: Matcher

    def at(self, name: str) -> "_Search":
        return _Search(self.include.after(name), self.exclude.after(name))

    @property
    def can_match(self) -> bool:
        return bool(self.include.remaining) and not self.exclude.matched

    @property
    def matches(self) -> bool:
        return self.include.matched and not self.exclude.matched


class _Input:
    """The files of one input. Packed names take a third of the memory of a list of strings."""

    def __init__(
        self, source_prefix: str, target_prefix: str, below_output: str, search: _Search | None
    ) -> None:
        self.source_prefix = source_prefix
        self.target_prefix = target_prefix
        self.below_output = below_output
        self.search = search
        self.last_pattern = ""
        self.sizes = array("q")
        self._names = bytearray()

    def add(self, name: str, size_bytes: int) -> None:
        self._names += os.fsencode(name) + b"\0"
        self.sizes.append(size_bytes)

    def __contains__(self, name: str) -> bool:
        packed = os.fsencode(name) + b"\0"
        return self._names.startswith(packed) or b"\0" + packed in self._names

    def __iter__(self) -> Iterator[tuple[str, int]]:
        start = 0
        for size_bytes in self.sizes:
            end = self._names.index(0, start)
            yield os.fsdecode(bytes(self._names[start:end])), size_bytes
            start = end + 1


class Listing:
    """The tasks of a batch, listed before it starts so that it never reads its own outputs.

    `inputs` are files, folders and patterns. With no `output`, every file is its own target.
    `unreadable` holds a report for each folder that could not be listed, and `unmatched` each
    pattern that matched nothing.

    In a pipeline, `earlier` holds the listings of the jobs before this one. Outputs that they have
    yet to write are listed too. Files named in `private` are never listed.
    """

    def __init__(
        self,
        inputs: Sequence[str],
        output: str | None,
        on_warning: Callable[[str], object],
        selection: Selection | None = None,
        *,
        earlier: "Sequence[Listing] | None" = None,
        private: Collection[str] = (),
    ) -> None:
        self.unreadable: list[Report] = []
        self.unmatched: list[str] = []
        self.ignored = 0
        self.without_ffmpeg = 0
        self.output = output
        self._selection = selection = selection or Selection()
        self._real_output = None if output is None else os.path.realpath(output)
        folders = filter(None, (output, selection.removed))
        self._output_identities = set(map(identity, folders)) - {None}
        self._on_warning = on_warning
        self._earlier = earlier
        self._private = private
        self._missing_ffmpeg = lru_cache(missing_ffmpeg)
        self._real_root = lru_cache(None)(lambda prefix: os.path.join(os.path.realpath(prefix), ""))
        self._named: set[str] = set()
        self._inputs: list[_Input] = []
        for path in inputs:
            self._list(path, alone=len(inputs) == 1 and not selection.files_from)
        self._list_with_folders(selection.files_from)
        if self.without_ffmpeg:
            count = self.without_ffmpeg
            on_warning(
                f"skipped {count:,} phone or camera file{'s' * (count > 1)}: "
                f"reading {'them' if count > 1 else 'it'} {self._missing_ffmpeg()}"
            )

    def __iter__(self) -> Iterator[Task]:
        for files in self._inputs:
            for name, size_bytes in files:
                yield self._task(files, name, size_bytes)

    def __len__(self) -> int:
        return sum(len(files.sizes) for files in self._inputs)

    @property
    def size_bytes(self) -> int:
        return sum(sum(files.sizes) for files in self._inputs)

    @property
    def folders(self) -> list[str]:
        """The folders that were searched."""
        return [files.source_prefix or os.curdir for files in self._inputs if files.search]

    def would_list(self, real_path: str) -> bool:
        """Whether a file with this resolved path would be listed, if it existed."""
        return real_path in self._named or any(
            self._name_below(files, real_path) for files in self._inputs if files.search
        )

    def add_if_listed(self, path: str, size_bytes: int) -> None:
        """List a file that an earlier job has made since, if a search would have found it."""
        for files in self._inputs:
            name = files.search and self._name_below(files, os.path.realpath(path))
            if name and name not in files:
                files.add(name, size_bytes)

    def _task(self, files: _Input, name: str, size_bytes: int) -> Task:
        selection = self._selection
        source, searched = files.source_prefix + name, files.search is not None
        copy = selection.copy_others and suffix_of(name) not in _MEDIA_SUFFIXES
        copy = copy and not is_read_only_audio(source)
        if selection.format is not None and not copy:
            name = f"{os.path.splitext(name)[0]}{selection.suffix}"
        removed = None if copy else selection.removed
        if removed and not selection.only_target:
            removed = os.path.join(removed, files.below_output, name)
        target = selection.only_target or files.target_prefix + name
        return Task(source, target, size_bytes, copy, searched, removed)

    def _list(self, path: str, *, alone: bool) -> None:
        root, pattern = (path, ()) if self._selection.only_target else split_pattern(path)
        if pattern:
            files = self._new_input(os.path.join(root, ""), "", self._start_search(root, pattern))
            files.last_pattern = pattern[-1]
            if self._search(files) and not files.sizes:
                self.unmatched.append(path)
        elif os.path.isdir(path) or self._is_missing_folder(path):
            below = "" if alone else os.path.basename(os.path.abspath(path))
            self._search(self._new_input(os.path.join(path, ""), below, self._start_search(path)))
        else:
            name = os.path.basename(path)
            folder = path.removesuffix(name)
            if self._start_search(folder).at(name).matches:
                self._new_input(folder, "", None).add(name, _size_bytes(path))
                if self._earlier is not None:
                    self._named.add(os.path.realpath(path))

    def _is_missing_folder(self, path: str) -> bool:
        """In a pipeline, a folder may be created by an earlier job, or be mounted later."""
        if self._earlier is None or os.path.lexists(path):
            return False
        return suffix_of(path) not in _MEDIA_SUFFIXES

    def _list_with_folders(self, paths: Iterable[str]) -> None:
        """List the files of `--files-from`, which keep their folders below the output."""
        inputs: dict[str, _Input] = {}
        folders = 0
        for path in dict.fromkeys(map(_without_dots, paths)):
            if os.path.isdir(path):
                folders += 1
                continue
            prefix = ""
            if os.path.isabs(path):
                prefix = os.path.join(os.getcwd(), "")
                if not path.startswith(prefix):
                    prefix = os.path.splitdrive(path)[0] + os.sep
            if prefix not in inputs:
                inputs[prefix] = self._new_input(prefix, "", None)
            inputs[prefix].add(path.removeprefix(prefix), _size_bytes(path))
        if folders:
            self._on_warning(
                f"--files-from takes only files; skipped {folders:,} folder{'s' * (folders > 1)}"
            )

    def _new_input(self, prefix: str, below_output: str, search: _Search | None) -> _Input:
        output = prefix if self.output is None else os.path.join(self.output, below_output, "")
        self._inputs.append(_Input(prefix, output, below_output, search))
        return self._inputs[-1]

    def _start_search(self, folder: str, pattern: tuple[str, ...] = ()) -> _Search:
        """An exclude pattern may start at the base folder or at `folder`."""
        remaining: set[tuple[str, ...]] = set()
        for text in self._selection.exclude:
            parts, path = components(text), os.path.abspath(folder)
            if not os.path.isabs(text):
                if len(parts) == 1:  # A bare name matches at any depth.
                    parts = ("**", *parts)
                remaining.add(parts)
                path = relative_path(path, self._selection.base)
            remaining |= Matcher.of([parts]).after(*components(path)).remaining
        return _Search(Matcher.of([pattern]), Matcher.of(remaining))

    def _search(self, files: _Input) -> bool:
        """List the files below an input. Return False if a folder could not be read."""
        assert files.search is not None
        failures = len(self.unreadable)
        waiting = [("", files.search)]
        if self._is_future_output(files.source_prefix):
            waiting.clear()
        while waiting:
            folder, search = waiting.pop()
            source = files.source_prefix + folder
            try:
                names, subfolders = self._scan(files, source or os.curdir, search)
            except OSError as problem:
                message = f"{source}: cannot list this folder: {problem.strerror}"
                self.unreadable.append(Report.failed(source, files.target_prefix + folder, message))
                continue
            names.sort()
            for name in names:
                files.add(folder + name, _size_bytes(source + name))
            for name in sorted(subfolders, reverse=True):
                waiting.append((folder + name + os.sep, search.at(name)))
        self._add_future_outputs(files)
        return len(self.unreadable) == failures

    def _is_future_output(self, prefix: str) -> bool:
        """Whether `prefix` is a missing folder that an earlier job may create."""
        if os.path.isdir(prefix or os.curdir):
            return False
        root = self._real_root(prefix)
        outputs = (listing._real_output for listing in self._earlier or ())
        return any(
            root.startswith(os.path.join(output, "")) or output.startswith(root)
            for output in outputs
            if output is not None
        )

    def _add_future_outputs(self, files: _Input) -> None:
        resolve = path_resolver()
        for listing in self._earlier or ():
            for task in listing:
                name = self._name_below(files, resolve(task.target))
                if name and not os.path.lexists(task.target):
                    files.add(name, task.size_bytes)

    def _scan(self, files: _Input, folder: str, search: _Search) -> tuple[list[str], list[str]]:
        """Return the names of the files to list, and of the subfolders to enter."""
        names, subfolders = [], []
        takes_all = search.matches and not search.exclude.remaining
        with os.scandir(folder) as entries:
            for entry in entries:
                name = entry.name
                here = search if takes_all else search.at(name)
                if not here.can_match:
                    continue
                if _is_folder_link(entry):
                    self._on_warning(
                        f"{entry.path}: a link to a folder is not followed; name it as an input"
                    )
                elif entry.is_dir(follow_symlinks=False):
                    if _is_searched(name) and not self._is_output(entry.path):
                        subfolders.append(name)
                elif not here.matches or name in self._private:
                    continue
                elif _is_file(entry) and self._takes(files, entry.path, name):
                    names.append(name)
                elif _needs_ffmpeg(entry.path) and self._missing_ffmpeg():
                    self.without_ffmpeg += not name.startswith("._")
                else:
                    self.ignored += 1
        return names, subfolders

    def _is_output(self, folder: str) -> bool:
        return bool(self._output_identities) and identity(folder) in self._output_identities

    def _takes(self, files: _Input, path: str, name: str) -> bool:
        """Whether a search takes a file of this name."""
        if name.startswith(".") and (
            name.startswith("._") or is_leftover(name) or files.last_pattern[:1] in ("*", "?")
        ):
            return False
        suffix = suffix_of(name)
        if suffix in AUDIO_SUFFIXES or _needs_ffmpeg(path):
            return suffix in AUDIO_SUFFIXES or not self._missing_ffmpeg()
        if self._selection.copy_others:
            return not name.startswith(".")
        return suffix != "" and suffix == suffix_of(files.last_pattern)  # As in `*.voc`.

    def _name_below(self, files: _Input, real_path: str) -> str | None:
        """Return the name that the search of an input would give a file, if it would list it."""
        assert files.search is not None
        root = self._real_root(files.source_prefix)
        if not real_path.startswith(root):
            return None
        *folders, name = components(real_path.removeprefix(root))
        search, path = files.search, root
        for folder in folders:
            search, path = search.at(folder), os.path.join(path, folder)
            if not _is_searched(folder) or path == self._real_output:
                return None
        listed = search.at(name).matches and self._takes(files, real_path, name)
        return real_path.removeprefix(root) if listed else None


def read_file_list(data: bytes) -> list[str]:
    """Split a list of file names, which has one on each line or a NUL after each."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # From PowerShell's `>`.
        text = data.decode("utf-16", "replace")
    else:
        text = os.fsdecode(data.removeprefix(codecs.BOM_UTF8))
    names = text.split("\0") if "\0" in text else text.replace("\r\n", "\n").split("\n")
    return [name for name in names if name]


def load_file_list(path: str) -> list[str]:
    try:
        with open(path, "rb") as file:
            return read_file_list(file.read())
    except OSError as problem:
        raise UsageError(f"{path}: cannot read the list of files: {problem.strerror}") from None


def identity(path: str) -> tuple[int, int] | None:
    """Return the device and inode of a file, or None if it does not exist."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def path_resolver() -> Callable[[str], str]:
    """Return a faster `os.path.realpath` for many files in the same folders."""
    real_folder = lru_cache(maxsize=16)(lambda folder: os.path.join(os.path.realpath(folder), ""))

    def resolve(path: str) -> str:
        if os.path.islink(path):
            return os.path.realpath(path)
        folder, name = os.path.split(path)
        return real_folder(folder) + name

    return resolve


def relative_path(path: str, start: str) -> str:
    try:
        return os.path.relpath(path, start or os.curdir)
    except ValueError:  # They are on different Windows drives.
        return path


def _without_dots(path: str) -> str:
    """Remove `.` and `..`, which could lead out of the output folder."""
    folder, name = os.path.split(path)
    if os.pardir in components(folder):
        folder = os.path.realpath(folder)
    return os.path.normpath(os.path.join(folder, name))


def _needs_ffmpeg(path: str) -> bool:
    return suffix_of(path) in FFMPEG_SUFFIXES or is_read_only_audio(path)


def _is_searched(folder_name: str) -> bool:
    return not folder_name.startswith(".") and folder_name not in _SYSTEM_FOLDERS


def _is_folder_link(entry: os.DirEntry[str]) -> bool:
    if entry.is_symlink():
        return os.path.isdir(entry.path)
    # Python reports a Windows junction as an ordinary folder.
    return entry.is_dir() and (
        getattr(entry.stat(follow_symlinks=False), "st_reparse_tag", 0) == _JUNCTION_TAG
    )


def _is_file(entry: os.DirEntry[str]) -> bool:
    if entry.is_symlink():
        # A broken link is a missing recording, which should be reported.
        return os.path.isfile(entry.path) or not os.path.exists(entry.path)
    return entry.is_file()


def _size_bytes(path: str) -> int:
    try:
        return os.stat(path).st_size
    except OSError:
        return 0  # The file's job reports the error.
