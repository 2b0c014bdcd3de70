"""Bring any dense or sparse matrix into the one form that the core reads."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from mdpcg import _checks
from mdpcg._checks import MOST_NONZEROS, Floats

Csr: TypeAlias = "sp.csr_array[np.float64, tuple[int, int]]"
Parts: TypeAlias = tuple[NDArray[np.int32], NDArray[np.int32], Floats]


def as_matrix(name: str, value: Any) -> Any:
    """A sparse matrix or a NumPy array, so that its shape can be checked before any copy."""
    sparse: bool = sp.issparse(value)
    if not sparse:
        return _checks.numeric(name, value, MOST_NONZEROS)
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}.")
    _checks.require_at_most(
        f"The number of entries in {name}", value.nnz, MOST_NONZEROS, "Use a smaller model."
    )
    return value


def canonical(name: str, matrix: Any) -> Csr:
    """A private float64 copy: repeats summed, columns sorted, zeros dropped, 32-bit indices.

    The caller has bounded the shape. SciPy's own conversions sum repeats in the input's type, and
    some do it in place, so the copy is made from the raw arrays.
    """
    try:
        result = _copy(matrix)
    except (ValueError, IndexError) as error:
        raise ValueError(f"{name} is a malformed sparse matrix: {error}.") from error
    result.sum_duplicates()
    if not result.data.all():
        result.eliminate_zeros()
    result.indices = result.indices.astype(np.int32, copy=False)
    result.indptr = result.indptr.astype(np.int32, copy=False)
    return result


def _copy(matrix: Any) -> Csr:
    if isinstance(matrix, np.ndarray):
        where = np.nonzero(matrix)
        return _from_entries(matrix[where], where, matrix.shape)
    compressed = {"csr": sp.csr_array, "csc": sp.csc_array, "bsr": sp.bsr_array}
    if matrix.format not in compressed:
        entries = matrix.tocoo()
        return _from_entries(entries.data, (entries.row, entries.col), matrix.shape)
    arrays = (matrix.data.astype(np.float64), matrix.indices.copy(), matrix.indptr.copy())
    copy: Any = compressed[matrix.format](arrays, shape=matrix.shape)
    copy.check_format(full_check=True)
    if copy.nnz == 0 and copy.indptr.any():  # SciPy's check stops short on an empty matrix
        raise ValueError("indptr must be a non-decreasing sequence")
    result: Csr = copy.tocsr()
    return result


def _from_entries(values: NDArray[Any], where: Any, shape: tuple[int, int]) -> Csr:
    return sp.coo_array((values.astype(np.float64), where), shape=shape).tocsr()


def locate(matrix: Csr, mask: NDArray[np.bool_]) -> tuple[int, int, float]:
    """The row, column and value of the first stored entry that `mask` marks."""
    (k,) = _checks.first(mask)
    row = int(np.searchsorted(matrix.indptr, k, side="right")) - 1
    return row, int(matrix.indices[k]), float(matrix.data[k])


def row_sums(matrix: Csr) -> Floats:
    return np.asarray(matrix @ np.ones(matrix.shape[1]))


def freeze(matrix: Csr) -> Csr:
    for array in parts(matrix):
        _checks.frozen(array)
    return matrix


def parts(matrix: Csr) -> Parts:
    return matrix.indptr, matrix.indices, matrix.data
