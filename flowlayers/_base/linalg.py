"""Small factorisations that work on every device, in float64.

A device without float64, such as Apple's MPS, also lacks `eigh` and `qr`, so its matrices are
factorised on the CPU. Results come back with the device and dtype of the input, or of the
right-hand side. Everything takes batches and is differentiable.

A matrix that cannot be factorised gives NaN throughout its result. Raising an error instead would
sync the GPU. Only `eigh` and `svd` sync, and the rest can be captured in a CUDA graph.

Rounding can leave a float32 Gram matrix indefinite, so form it from `precise` rows.
"""

import torch
from torch import Tensor

from flowlayers._base.devices import capturing, has_float64

# Torch sends a batch of wider LU factorisations to MAGMA, which a CUDA graph cannot capture.
WIDEST_BATCHED_LU = 16


def precise(tensor: Tensor) -> Tensor:
    """The tensor in float64, on the CPU if its device has no float64. `cast_like` undoes it."""
    if not has_float64(tensor.device):
        tensor = tensor.cpu()
    return tensor.double()


def cast_like(tensor: Tensor, like: Tensor) -> Tensor:
    """The tensor with the dtype and device of `like`. MPS never sees float64 on the way."""
    if has_float64(tensor.device):
        return tensor.to(like.dtype).to(like.device)
    return tensor.to(like.device).to(like.dtype)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower triangular L with L Lᵀ = matrix, or NaN if that is not positive definite."""
    factor, info = torch.linalg.cholesky_ex(precise(matrix))
    return cast_like(_nan_where_failed(factor, info), matrix)


def solve_triangular(factor: Tensor, rhs: Tensor, *, upper: bool, left: bool = True) -> Tensor:
    """factor⁻¹ rhs, or rhs factor⁻¹ unless `left`."""
    solution = torch.linalg.solve_triangular(precise(factor), precise(rhs), upper=upper, left=left)
    return cast_like(solution, rhs)


def cholesky_solve(rhs: Tensor, factor: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ rhs for a `cholesky` factor L. `torch.cholesky_solve` sends batches to MAGMA."""
    half = solve_triangular(factor, precise(rhs), upper=False)
    return cast_like(solve_triangular(factor.mT, half, upper=True), rhs)


def solve_positive(matrix: Tensor, rhs: Tensor) -> Tensor:
    """matrix⁻¹ rhs for a positive definite matrix (..., d, d), and rhs (..., d, c)."""
    return cholesky_solve(rhs, cholesky(precise(matrix)))


def log_determinant(matrix: Tensor) -> Tensor:
    """The log-determinant of a positive definite matrix (..., d, d), with shape (...)."""
    diagonal = cholesky(precise(matrix)).diagonal(0, -2, -1)
    return cast_like(2 * diagonal.log().sum(-1), matrix)


def solve(matrix: Tensor, rhs: Tensor) -> Tensor:
    """matrix⁻¹ rhs for any square matrix (..., d, d), and rhs (..., d, c); NaN if it is singular.

    A CUDA graph takes wide matrices one at a time, so prefer `solve_positive` for a large batch.
    """
    batch = torch.broadcast_shapes(matrix.shape[:-2], rhs.shape[:-2])
    matrix = matrix.expand(*batch, -1, -1)
    rhs = rhs.expand(*batch, -1, -1)
    if batch and matrix.shape[-1] > WIDEST_BATCHED_LU and capturing():
        return torch.stack([solve(*system) for system in zip(matrix, rhs, strict=True)])
    solution, info = torch.linalg.solve_ex(precise(matrix), precise(rhs))
    return cast_like(_nan_where_failed(solution, info), rhs)


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of any square matrix (..., d, d); NaN if it is singular."""
    return solve(matrix, torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device))


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of a symmetric matrix in ascending order, and its eigenvectors as columns."""
    values, vectors = torch.linalg.eigh(precise(matrix))
    return cast_like(values, matrix), cast_like(vectors, matrix)


def qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The reduced decomposition matrix = Q R."""
    q, r = torch.linalg.qr(precise(matrix))
    return cast_like(q, matrix), cast_like(r, matrix)


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The reduced decomposition matrix = U diag(S) Vᵀ, as U, S and Vᵀ."""
    u, s, vt = torch.linalg.svd(precise(matrix), full_matrices=False)
    return cast_like(u, matrix), cast_like(s, matrix), cast_like(vt, matrix)


def _nan_where_failed(result: Tensor, info: Tensor) -> Tensor:
    return result.masked_fill((info != 0)[..., None, None], torch.nan)
