"""The exceptions and warnings that a caller may want to catch by name."""

__all__ = ["ConvergenceWarning", "PrecisionWarning", "UncontrollableError"]


class UncontrollableError(ValueError):
    """The noise cannot reach every direction of the state, so no bridge joins arbitrary points."""


class PrecisionWarning(RuntimeWarning):
    """A result may have fewer correct digits than the library promises."""


class ConvergenceWarning(RuntimeWarning):
    """An iterative solve stopped before it met its tolerance."""
