"""Orthonormal bases in which the Laplacian of a grid or of a graph is diagonal.

A field and its modes have the same shape, and so do the `eigenvalues`. All of them are real.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchbridge import _checks, _devices, _limits
from torchbridge._autocast import without_autocast
from torchbridge._layout import checked_shape
from torchbridge.linalg import transforms

__all__ = ["Cosine", "Fourier", "Graph"]


class Basis(nn.Module):
    """Takes fields to their modes and back.

    Attributes:
        shape: The shape of one field.
        eigenvalues: Those of minus the Laplacian, one for each mode, in float64.
    """

    shape: tuple[int, ...]
    eigenvalues: Tensor

    def to_modes(self, x: Tensor) -> Tensor:
        """Return the modes of fields `(*batch, *shape)`, or of flat ones."""
        return self._checked(self._analysed, x)

    def from_modes(self, z: Tensor) -> Tensor:
        """Return the fields that have these modes. It inverts `to_modes`."""
        return self._checked(self._synthesised, z)

    def _analysed(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _synthesised(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def _checked(self, transform: Callable[[Tensor], Tensor], value: Any) -> Tensor:
        x = _checks.as_tensor(value, "A field")
        size = math.prod(self.shape)
        if x.shape[-len(self.shape) :] != self.shape and x.shape[-1:] != (size,):
            raise ValueError(
                f"A field must have the shape (*batch, {', '.join(map(str, self.shape))}), but its"
                f" shape is {tuple(x.shape)}."
            )
        if not x.numel():
            return x
        fields = x.to(torch.promote_types(x.dtype, torch.float32)).reshape(-1, *self.shape)
        with without_autocast():
            return transform(fields).reshape(x.shape).to(x.dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move the tensors, but never round them, or the basis would not be orthonormal."""
        return super()._apply(
            _devices.sparing(fn, self.eigenvalues.device, self.buffers()), recurse
        )

    def extra_repr(self) -> str:
        return str(self.shape)


class _Grid(Basis):
    """Serves one to three axes at unit spacing. Mode `k` makes `k / turns` turns along an axis."""

    def __init__(self, shape: int | Sequence[int], turns: int) -> None:
        super().__init__()
        self.shape = checked_shape(shape, "shape")
        if len(self.shape) > 3:
            raise ValueError(f"A grid has one to three axes, but the shape is {self.shape}.")
        _limits.check_values(8 * math.prod(self.shape), "A field", "Use a coarser grid.")
        eigenvalues = torch.zeros((), dtype=torch.float64)
        for side in self.shape:
            counts = torch.arange(side, dtype=torch.float64)
            # Modes k and -k of a periodic axis get the very same value.
            counts = counts.minimum(turns * side - counts)
            along = 4 * (math.pi / (turns * side) * counts).sin().square()
            eigenvalues = eigenvalues[..., None] + along
        self.register_buffer("eigenvalues", eigenvalues, persistent=False)
        # A fit is held in modes, so a state dict has to say whose they are.
        self.register_buffer("identity", torch.tensor([turns, *self.shape]))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any
    ) -> None:
        own = self.get_buffer("identity")
        turns, *shape = theirs = state_dict.get(prefix + "identity", own).tolist()
        if theirs != own.tolist():
            kind = "Fourier" if turns == 1 else "Cosine"
            raise ValueError(f"What was saved has the basis {kind}({tuple(shape)}), not {self}.")
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)


class Fourier(_Grid):
    """Serves a grid of this `shape` with periodic edges.

    Mode `k`, counted as in `torch.fft.fftn`, is the wave `cos(k x) + sin(k x)`.

    Examples:
        >>> import torch, torchbridge as tb
        >>> basis = tb.bases.Fourier(4)
        >>> basis.eigenvalues
        tensor([0.0000, 2.0000, 4.0000, 2.0000], dtype=torch.float64)
        >>> basis.to_modes(torch.ones(4))
        tensor([2., 0., 0., 0.])
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__(shape, 1)

    def _analysed(self, x: Tensor) -> Tensor:
        return transforms.hartley(x, len(self.shape))

    def _synthesised(self, z: Tensor) -> Tensor:
        return self._analysed(z)


class Cosine(_Grid):
    """Serves a grid of this `shape` with reflecting edges, through which nothing flows.

    The modes are those of the orthonormal DCT-II.
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__(shape, 2)

    def _analysed(self, x: Tensor) -> Tensor:
        return transforms.cosine(x, len(self.shape))

    def _synthesised(self, z: Tensor) -> Tensor:
        return transforms.inverse_cosine(z, len(self.shape))


class Graph(Basis):
    """Serves the nodes of an undirected graph, whose Laplacian is the degrees minus the weights.

    The modes are its eigenvectors, by rising eigenvalue. They are worked out once, in time `n^3`,
    and are saved with a model.

    Args:
        weights: A symmetric matrix of edge weights that are not negative: a tensor, an array or a
            SciPy matrix, dense or sparse. An edge from a node to itself moves nothing.

    Examples:
        >>> import torchbridge as tb
        >>> tb.bases.Graph([[0, 1], [1, 0]]).eigenvalues
        tensor([0., 2.], dtype=torch.float64)
    """

    vectors: Tensor

    def __init__(self, weights: Any) -> None:
        super().__init__()
        edges = _checked_weights(weights)
        eigenvalues, vectors = torch.linalg.eigh(edges.sum(1).diag() - edges)
        # Each connected part has an eigenvalue of exactly 0, which rounding would move.
        rounding = 4 * len(edges) ** 0.5 * torch.finfo(edges.dtype).eps * eigenvalues[-1]
        self._hold(eigenvalues.where(eigenvalues > rounding, 0.0), vectors.contiguous())

    def _hold(self, eigenvalues: Tensor, vectors: Tensor) -> None:
        self.shape = (len(eigenvalues),)
        self.register_buffer("eigenvalues", eigenvalues)
        self.register_buffer("vectors", vectors)

    def _analysed(self, x: Tensor) -> Tensor:
        return x @ self.vectors.to(x)

    def _synthesised(self, z: Tensor) -> Tensor:
        return z @ self.vectors.to(z).mT


def stored_graph(eigenvalues: Tensor, vectors: Tensor) -> Graph:
    """Return a graph's basis as it was saved. Another machine might find other eigenvectors."""
    graph = Graph([[0.0]])
    graph._hold(eigenvalues.clone(), vectors.clone())  # noqa: SLF001
    return graph


def _checked_weights(weights: Any) -> Tensor:
    nodes = weights.shape[0] if getattr(weights, "shape", None) else 0
    remedy = "Its eigenvectors are dense, so use fewer nodes."
    _limits.check_values(6 * nodes**2, f"The basis of a graph of {nodes:,} nodes", remedy)
    if isinstance(weights, Tensor):
        if weights.requires_grad:
            raise ValueError("A graph's weights are not learned; detach them.")
        weights = weights.to_dense()
    elif hasattr(weights, "toarray"):
        weights = weights.toarray()
    edges = _devices.precise(_checks.finite(weights, "weights"))
    if edges.ndim != 2 or edges.shape[0] != edges.shape[1] or not edges.numel():
        raise ValueError(f"weights must be a square matrix, but its shape is {tuple(edges.shape)}.")
    if (edges < 0).any():
        raise ValueError("weights must not be negative. Give the edges, and not the Laplacian.")
    if not torch.allclose(edges, edges.mT, rtol=1e-5, atol=0):
        raise ValueError(
            "weights must be symmetric. For a directed graph, give (weights + weights.T) / 2."
        )
    return ((edges + edges.mT) / 2).fill_diagonal_(0)
