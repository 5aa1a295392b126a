"""The Schrödinger bridge between the snapshots' own points."""

from collections.abc import Mapping

from torch import Generator, Tensor

from torchbridge import _checks
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers import plans
from torchbridge.solvers.draft import Draft
from torchbridge.solvers.laws import kinship
from torchbridge.solvers.laws.coupled import CoupledLaw, PathLaw, PointLaw
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.model import Model
from torchbridge.solvers.plans import SinkhornSettings
from torchbridge.solvers.saving import law_arguments
from torchbridge.systems.linear import LinearSystem, check_system


class SinkhornBridge(Model):
    r"""Solves entropic transport under the system's own cost, and fills it in with exact bridges.

    The cost of moving from $x_0$ to $x_1$ is $\frac12 |L^{-1}(x_1 - \Phi x_0 - c)|^2$ and the
    regularisation is 1, so the system is the only knob. Snapshots of positions alone are coupled
    all at once, which makes the hidden velocities continuous through them.

    Args:
        system: The reference process.
        tolerance: The L1 error allowed in a plan's marginal. A solve that misses it warns.
        max_iterations: The most iterations for one plan.
        paths: For positions alone, how many joint paths to couple. By default a multiple of the
            largest snapshot's size: at least 2,000, or with over 500 states at least a million
            values.
        sweeps: For positions alone, how often each snapshot is coupled again. By default 3 to 20,
            by cost.
        growth: Let rows have more or fewer descendants than their weight says. True takes the
            penalty for that from the data, and leaves a displacement of the whole population free.
            A number is the penalty itself, on the KL divergence of the sources' marginal. `sample`
            then replaces paths as they die, so that every time has the right law; `push` and
            `rows=` follow single lineages.

    Examples:
        >>> import torch, torchbridge as tb
        >>> data = tb.Snapshots([0, 1, 3], [torch.randn(50, 2) + shift for shift in (0, 2, 1)])
        >>> model = tb.SinkhornBridge(tb.Langevin(2, sigma=0.5), paths=200).fit(data)
        >>> model.sample([0.5, 2.0], 100, state=True).shape
        torch.Size([2, 100, 4])
    """

    _method = "sinkhorn"
    settings: SinkhornSettings

    def __init__(
        self,
        system: LinearSystem,
        *,
        tolerance: float = 1e-3,
        max_iterations: int = 5000,
        paths: int | None = None,
        sweeps: int | None = None,
        growth: bool | float = False,
    ) -> None:
        settings = SinkhornSettings(
            tolerance=_checks.positive(tolerance, "tolerance"),
            max_iterations=_checks.count(max_iterations, "max_iterations"),
            paths=None if paths is None else _checks.count(paths, "paths"),
            sweeps=None if sweeps is None else _checks.count(sweeps, "sweeps", 0),
            growth=growth if isinstance(growth, bool) else _checks.positive(growth, "growth"),
        )
        super().__init__(check_system(system), settings)

    @property
    def has_growth(self) -> bool:
        return bool(self.settings.growth)

    def row_coupling(self) -> kinship.Coupling:
        """Return the coupling of the rows that were fitted."""
        return self._fit().law_of(CoupledLaw).coupling()

    def _draft(self, data: Snapshots) -> Draft:
        return Draft(self.system, data, keeps_rows=True)

    def _solve(
        self, timeline: Timeline, data: Snapshots, generator: Generator | None, progress: bool
    ) -> Law:
        return plans.couple(timeline, data, self.settings, generator, progress)

    def _restored_law(
        self, code: int, timeline: Timeline, facts: Report, state: Mapping[str, Tensor]
    ) -> Law:
        arguments = law_arguments(timeline, facts, state)
        if timeline.hides_states:
            return PathLaw(timeline, self.settings.limits, **arguments)
        return PointLaw(timeline, **arguments)
