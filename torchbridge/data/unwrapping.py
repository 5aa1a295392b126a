"""Snapshots whose periodic columns have been laid out on the line, each group on its own."""

from torch import Tensor

from torchbridge.data import circles
from torchbridge.data.groups import members
from torchbridge.data.snapshots import Snapshots


def unwrapped(data: Snapshots) -> Snapshots:
    """The schema keeps its periods, so that results are wrapped, and says that this has been done."""
    schema = data.schema
    if not schema.periods or schema.unwrapped:
        return data
    points = [x.flatten(1).clone() for x in data.points]
    # The common group goes first, since the others start from its rows.
    order: list[int | None] = [
        *sorted(range(len(schema.groups)), key=lambda k: schema.groups[k] != schema.common)
    ]
    for code in order or [None]:
        rows = (
            [mass.nonzero()[:, 0] for mass in data.weights] if code is None else members(data, code)
        )
        for circle in schema.periods:
            before: Tensor | None = None
            for k in [k for k, mine in enumerate(rows) if len(mine)]:
                values, mass, codes = (
                    points[k][rows[k], circle.column],
                    data.weights[k][rows[k]],
                    data.tags[k].groups,
                )
                if codes is not None and codes[int(rows[k][0])] != code:
                    before = circles.quantiles_of(values, mass)
                    continue
                if (found := circles.laid_out(values, mass, circle, before)) is None:
                    raise ValueError(
                        f"At {schema.clock.show(float(data.times[k]))}, {schema.columns[circle.column]!r} covers its"
                        " whole circle, which leaves no place to cut it open. Use its cosine and sine as two features,"
                        " or give the parts that move apart as groups."
                    )
                points[k][rows[k], circle.column] = found
                before = circles.quantiles_of(found, mass)
    points = [flat.reshape(x.shape) for flat, x in zip(points, data.points)]
    return data.changed(points=points, schema=schema._replace(unwrapped=True), notes=data.notes)


def on_the_line(data: Snapshots) -> Snapshots:
    """Unwrapped, and with no memory of the periods."""
    return (
        unwrapped(data).changed(schema=data.schema._replace(periods=(), unwrapped=False))
        if data.schema.periods
        else data
    )
