"""Finds outputs that would replace another output or an input, and jobs that form a cycle."""

import os
import unicodedata
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from streamfilt.batch.listing import Listing, Task, identity, path_resolver
from streamfilt.batch.options import Batch

_Value = TypeVar("_Value")


class Collision(NamedTuple):
    message: str
    tasks: tuple[Task, ...]  # Those that must not run.


def find_collisions(batches: Sequence[Batch], listings: Sequence[Listing]) -> Iterator[Collision]:
    """Yield every reason why the batches cannot run in this order. Links are resolved."""
    listed = list(zip(batches, listings, strict=True))
    for index, (batch, listing) in enumerate(listed):
        if batch.output is not None or batch.selection.removed:
            yield from _outputs_on_inputs(batch, listing)
        if batch.number is not None:
            yield from _outputs_read_too_early(batch, listing, listed[: index + 1])
    yield from _shared_outputs(listed)


def _shared_outputs(listed: Sequence[tuple[Batch, Listing]]) -> Iterator[Collision]:
    resolve = path_resolver()

    def targets() -> Iterator[tuple[str, tuple[Batch, Task]]]:
        for batch, listing in listed:
            for task in listing:
                yield _fold(resolve(task.target)), (batch, task)
                if task.removed:
                    yield _fold(resolve(task.removed)), (batch, task._replace(target=task.removed))

    for group in _groups(targets):
        exact = not _ignores_case(resolve(group[0][1].target))
        seen: dict[str, tuple[Batch, Task]] = {}
        for entry in group:
            first = seen.setdefault(resolve(entry[1].target) if exact else "", entry)
            if first is not entry:
                yield Collision(_shared_output_message(*first, *entry), (first[1], entry[1]))


def _shared_output_message(first_batch: Batch, first: Task, batch: Batch, second: Task) -> str:
    if first_batch is not batch:
        return (
            f"job {first_batch.number} and job {batch.number} would both write {second.target}; "
            "give each job its own folder or format, or put all the stages in one job"
        )
    if first.source == second.source and first.removed:
        return f"--removed would replace {first.target}; give it another folder"
    both = f"{batch.prefix}{first.source} and {second.source}"
    if identity(first.source) == identity(second.source) is not None:
        return f"{both} are the same file; name it once"
    way_out = "name a folder above them as the input, or filter them in separate runs"
    if os.path.dirname(first.source) == os.path.dirname(second.source):
        way_out = "rename one of them"
    return f"{both} would both be written to {second.target}; {way_out}"


def _outputs_on_inputs(batch: Batch, listing: Listing) -> Iterator[Collision]:
    def files() -> Iterator[tuple[Hashable, tuple[Task, bool]]]:
        for task in listing:
            for path, is_target in ((task.source, False), *((p, True) for p in outputs(task))):
                if key := identity(path):
                    yield key, (task, is_target)

    def outputs(task: Task) -> Iterator[str]:
        return filter(None, (batch.output and task.target, task.removed))

    if not any(os.path.exists(path) for task in listing for path in outputs(task)):
        return
    for names in _groups(files):
        readers = [task for task, is_target in names if not is_target]
        for writer in (task for task, is_target in names if is_target and readers):
            if writer.removed and identity(writer.removed) == identity(readers[0].source):
                message = f"--removed would replace {readers[0].source}; give it another folder"
            elif writer in readers:
                message = (
                    f"{writer.source} would be its own output; choose another output folder, "
                    f"or use {'in_place = true' if batch.number else '--in-place'}"
                )
            else:
                message = (
                    f"the output of {writer.source} would replace the input {readers[0].source}; "
                    "choose another output folder"
                )
            yield Collision(batch.prefix + message, (writer,))


def _outputs_read_too_early(
    batch: Batch, listing: Listing, readers: Sequence[tuple[Batch, Listing]]
) -> Iterator[Collision]:
    """The next run would filter a job's outputs again if it or an earlier job reads them."""
    if batch.output is None:
        readers = readers[:-1]
    resolve = path_resolver()

    def check(target: str, tasks: tuple[Task, ...]) -> Iterator[Collision]:
        path = resolve(target)
        if batch.output is None and not listing.would_list(path):
            return
        for reader, inputs in readers:
            if inputs.would_list(path):
                yield Collision(_cycle_message(reader, batch, os.path.dirname(target)), tasks)

    for task in listing if readers else ():
        yield from check(task.target, (task,))
    # A made-up file shows a cycle while the folders are still empty.
    for folder in listing.folders if batch.output is None else [batch.output]:
        yield from check(os.path.join(folder, f"any{batch.selection.suffix or '.wav'}"), ())


def _cycle_message(reader: Batch, writer: Batch, folder: str) -> str:
    if reader is writer:
        return (
            f"{writer.prefix}it reads its own outputs in {folder or os.curdir}, which is a cycle; "
            "write to another folder, or exclude them"
        )
    return (
        f"job {reader.number} reads files in {folder or os.curdir} that the later job "
        f"{writer.number} writes; jobs run in order and cannot form a cycle: put job "
        f"{writer.number} first, write elsewhere, or exclude these files from job {reader.number}"
    )


def _groups(pairs: Callable[[], Iterator[tuple[Hashable, _Value]]]) -> list[list[_Value]]:
    """Group the values that share a key. The first pass keeps only a hash of each key."""
    hashes = np.fromiter((hash(key) for key, _ in pairs()), np.int64)
    hashes.sort()
    repeated = set(hashes[1:][hashes[1:] == hashes[:-1]].tolist())
    groups: dict[Hashable, list[_Value]] = {}
    for key, value in pairs() if repeated else ():
        if hash(key) in repeated:
            groups.setdefault(key, []).append(value)
    return [values for values in groups.values() if len(values) > 1]


def _fold(path: str) -> str:
    """Return a key that is equal for names that any file system treats as the same."""
    return unicodedata.normalize("NFD", path).casefold()


def _ignores_case(path: str) -> bool:
    """Whether the disk that will hold `path` ignores case, as memory cards and most Macs do."""
    import tempfile

    while not os.path.isdir(path) and path != os.path.dirname(path):
        path = os.path.dirname(path)
    try:
        with tempfile.NamedTemporaryFile(dir=path, prefix=".case-") as probe:
            return os.path.exists(os.path.join(path, os.path.basename(probe.name).upper()))
    except OSError:
        return True  # Refusing is the safe guess.
