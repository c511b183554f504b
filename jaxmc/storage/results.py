"""The fields of a result, to and from an archive. Its draws and info go in the rows."""

import contextlib
import math
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmc.core.checks import check_memory
from jaxmc.core.target import Target
from jaxmc.storage import migrations, probes
from jaxmc.storage.archive import Archive, sync_directory
from jaxmc.storage.encoding import DTYPES, Column, check_storable, decode, dtype_name, encode

T = TypeVar("T")
_PIECE = 2**23
_NONSENSE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)


def save(path: str | os.PathLike[str], fields: dict[str, Any], target: Target | None) -> None:
    """Write beside the path, and then rename."""
    check(fields)
    rank = np.ndim(fields["status"])
    found = probes.probe_batch(target, fields) if rank else probes.probe(target, fields)
    fields = _with_axes_moved(fields, range(rank), range(2, 2 + rank))
    content = describe(fields) | {"probes": found}
    path, snapshot = os.fspath(path), encode(content)
    with replacing(path) as temporary, open(temporary, "r+b", buffering=0) as file:
        Archive(file, path).commit(snapshot, pack_rows(fields, 0), num_slots=1)


@contextlib.contextmanager
def replacing(path: str) -> Iterator[str]:
    """An empty file to write to, which then takes the place of `path`, whole or not at all.

    A symbolic link is followed, and an older file's permissions are kept.
    """
    path = os.path.realpath(path)
    exists, temporary = os.path.exists(path), f"{path}.{secrets.token_hex(4)}.part"
    if exists and not os.path.isfile(path):
        raise ValueError(f"{path} is not a regular file. Give the path of one.")
    os.close(os.open(temporary, os.O_CREAT | os.O_EXCL, 0o600 if exists else 0o666))
    try:
        if exists:
            shutil.copymode(path, temporary)
        yield temporary
        os.replace(temporary, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)
    sync_directory(path)


def load(path: str | os.PathLike[str], record: Callable[..., T], target: Target | None) -> T:
    """`record(**fields)` for a saved result or a checkpoint."""
    with open(path, "rb", buffering=0) as file:
        while True:
            archive = Archive(file, os.fspath(path))
            try:
                content = read_content(archive)
                break
            except ValueError:
                if archive.read_header() == archive.header:  # else a writer overtook us
                    raise
        with blaming(archive):
            count = content["num_draws"]
            types = [(DTYPES[dtype], shape) for dtype, shape in content["columns"]]
            row_size = sum(dtype.itemsize * math.prod(shape) for dtype, shape in types)
            if count * row_size != archive.header.rows_size:
                raise ValueError("the draws have another size")
        check_memory(
            f"The draws in {archive.name}", count * row_size, "Use a larger machine.", host=True
        )
        with blaming(archive):
            columns = [np.empty((shape[0], count, *shape[1:]), dtype) for dtype, shape in types]
        unpack_rows(archive, columns)

    with blaming(archive):
        fields = content["result"]
        for name in ("draws", "info"):
            fields[name] = jax.tree.map(lambda column: columns[column.index], fields[name])
        shape, like = np.shape(fields["status"]), fields["state"].position
        fields = _with_axes_moved(fields, range(2, 2 + len(shape)), range(len(shape)))
        result, found = record(target=None, **fields), content.get("probes")
    if target is None:
        return result
    if shape:
        target = probes.spread(target, found, shape)
    if (probes.batch_differs if shape else probes.differs)(target, found, like):
        raise ValueError(
            f"{archive.name} was drawn from another target: the log density, its data or its "
            "constraints are not the same. To go on with a new target, load the file without "
            "one, and give the target to sample."
        )
    return record(target=target, **fields)


def _with_axes_moved(fields: dict[str, Any], source: range, goal: range) -> dict[str, Any]:
    """In a file, the axes of a batch follow those of the chains and the draws."""

    def move(leaf: Any) -> Any:
        return np.moveaxis(np.asarray(leaf), source, goal) if source else leaf

    return fields | {name: jax.tree.map(move, fields[name]) for name in ("draws", "info")}


def check(fields: dict[str, Any]) -> None:
    """Refuse a result that could not be loaded whole."""
    check_storable((fields["draws"], fields["info"], fields["state"].position))


def describe(fields: dict[str, Any]) -> dict[str, Any]:
    """All of a result but the numbers in its draws."""
    leaves, structure = jax.tree.flatten((fields["draws"], fields["info"]))
    draws, info = jax.tree.unflatten(structure, map(Column, range(len(leaves))))
    return {
        "result": fields | {"draws": draws, "info": info},
        "columns": [[dtype_name(leaf), [len(leaf), *leaf.shape[2:]]] for leaf in leaves],
        "num_draws": leaves[0].shape[1],
    }


def read_content(archive: Archive) -> Any:
    """The snapshot, with its result brought up to today's version."""
    snapshot = archive.read_snapshot()
    with blaming(archive):
        content = decode(snapshot)
        return content | {"result": migrations.of_result(content["result"], archive.version)}


def pack_rows(fields: dict[str, Any], first: int) -> Iterator[bytes]:
    """The draws from `first` on. A row holds one draw of every chain, column after column."""
    columns = [np.asarray(leaf) for leaf in jax.tree.leaves((fields["draws"], fields["info"]))]
    stride = max(1, _PIECE // max(1, sum(column[:, :1].nbytes for column in columns)))
    for start in range(first, columns[0].shape[1], stride):
        pieces = [
            np.ascontiguousarray(x[:, start : start + stride].swapaxes(0, 1)) for x in columns
        ]
        rows = [piece.reshape(len(piece), piece[0].size).view(np.uint8) for piece in pieces]
        yield np.concatenate(rows, axis=1).tobytes()


def unpack_rows(archive: Archive, columns: list[np.ndarray]) -> None:
    """Fill arrays with the axes (chain, draw), as far as they or the stored rows reach."""
    shapes = [(len(column), *column.shape[2:]) for column in columns]
    sizes = [math.prod(shape) * x.itemsize for shape, x in zip(shapes, columns, strict=True)]
    start = 0
    for data in archive.read_rows(sum(sizes)):
        rows = np.frombuffer(data, np.uint8).reshape(-1, sum(sizes))
        pieces = np.split(rows, np.cumsum(sizes[:-1], dtype=int), axis=1)
        for column, shape, piece in zip(columns, shapes, pieces, strict=True):
            wanted = column[:, start : start + len(rows)]
            values = np.ascontiguousarray(piece).view(column.dtype).reshape(len(rows), *shape)
            wanted[...] = values[: wanted.shape[1]].swapaxes(0, 1)
        start += len(rows)


@contextlib.contextmanager
def blaming(archive: Archive) -> Iterator[None]:
    """Report contents that pass their checksum and still make no sense."""
    try:
        yield
    except _NONSENSE as error:
        raise archive.error(f"is corrupt: its contents make no sense ({error})") from error
