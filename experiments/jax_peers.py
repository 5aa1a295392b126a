"""Rows of the speed benchmark for two JAX libraries, each left out unless it is installed."""

import math
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np
import torch
from timing import Row, race

import torchbridge as tb


def ott() -> Iterator[Row]:
    if not find_spec("ott"):
        return
    import jax
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers import linear
    from ott.solvers.linear.acceleration import Momentum

    x, y = torch.randn(2, 4000, 5, device="cpu")
    data, system = tb.Snapshots([0, 1], [x, y + 1]), tb.Brownian(5, math.sqrt(0.05))

    @jax.jit
    def solve(x: jax.Array, y: jax.Array) -> jax.Array:
        return linear.solve(
            PointCloud(x, y, epsilon=0.1), threshold=1e-4, momentum=Momentum(start=20)
        ).converged

    def theirs() -> bool:
        return bool(solve(x.numpy(), y.numpy() + 1))

    times = race(lambda: tb.SinkhornBridge(system, tolerance=1e-4).fit(data), theirs)
    note = "" if theirs() else "OTT did not converge"
    yield (
        "Sinkhorn, 4,000 x 4,000 in 5-D, regularisation 0.1",
        "OTT-JAX with momentum, compiled",
        *times,
        note,
    )


def linsdex() -> Iterator[Row]:
    if not find_spec("linsdex"):
        return
    import jax
    import jax.numpy as jnp
    from linsdex import DenseMatrix, DiagonalMatrix, LinearTimeInvariantSDE, TimeSeries
    from linsdex.ssm.simple_encoder import PaddingLatentVariableEncoderWithPrior

    knots, ts = (
        np.linspace(0, 10, 5, dtype=np.float32),
        np.linspace(0.01, 9.99, 200, dtype=np.float32),
    )
    A, seen = [[0.0, 1.0], [-1.0, -0.1]], np.sin(knots)[:, None]
    system, values = (
        tb.LinearSystem(A, [[0.0], [0.5]]),
        torch.tensor(seen)[:, None].expand(-1, 4096, -1),
    )
    process = LinearTimeInvariantSDE(
        F=DenseMatrix(jnp.array(A)), L=DiagonalMatrix(jnp.array([0, 0.5]))
    )
    encoder, keys = (
        PaddingLatentVariableEncoderWithPrior(1, 2, 0.01),
        jax.random.split(jax.random.key(0), 4096),
    )

    def ours() -> torch.Tensor:
        return tb.WaypointBridge(system, knots, values, [[1, 0]], 0.01).sample(ts)

    @jax.jit
    def draw(seen: jax.Array) -> jax.Array:
        conditioned = process.condition_on(encoder(TimeSeries(jnp.array(knots), seen)))
        return jax.vmap(conditioned.sample, (0, None))(keys, jnp.array(ts)).values

    times = race(ours, lambda: draw(seen).block_until_ready())
    note = f"spread between the middle waypoints: ours {ours()[125, :, 0].std():.2f}, "
    note += f"theirs {draw(seen)[:, 125, 0].std():.2f}"
    yield "4,096 paths through 5 waypoints, 200 times", "linsdex, compiled", *times, note
