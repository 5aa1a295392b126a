"""Lay the periodic columns of snapshots out on the line, each group on its own."""

from torch import Tensor

from torchbridge.data import circles
from torchbridge.data.groups import members
from torchbridge.data.snapshots import Snapshots


def unwrapped(data: Snapshots) -> Snapshots:
    """Unwrap the periodic columns.

    The schema records that this has been done, and keeps its periods so that results are wrapped.
    """
    schema = data.schema
    if not schema.periods or schema.unwrapped:
        return data
    points = [x.flatten(1).clone() for x in data.points]
    # The common group goes first, since the others start from its rows.
    order: list[int | None] = [
        *sorted(range(len(schema.groups)), key=lambda k: schema.groups[k] != schema.common)
    ]
    for code in order or [None]:
        if code is None:
            rows = [mass.nonzero()[:, 0] for mass in data.weights]
        else:
            rows = members(data, code)
        for circle in schema.periods:
            before: Tensor | None = None
            for k, mine in enumerate(rows):
                if not len(mine):
                    continue
                values = points[k][mine, circle.column]
                mass = data.weights[k][mine]
                codes = data.tags[k].groups
                # Rows borrowed from the common group have been laid out already.
                if codes is not None and codes[int(mine[0])] != code:
                    before = circles.quantiles_of(values, mass)
                    continue
                found = circles.laid_out(values, mass, circle, before)
                if found is None:
                    time = schema.clock.show(float(data.times[k]))
                    raise ValueError(
                        f"At {time}, {schema.columns[circle.column]!r} covers its whole circle,"
                        " which leaves no place to cut it open. Use its cosine and sine as two"
                        " features, or give the parts that move apart as groups."
                    )
                points[k][mine, circle.column] = found
                before = circles.quantiles_of(found, mass)
    points = [flat.reshape(x.shape) for flat, x in zip(points, data.points)]
    return data.changed(points=points, schema=schema._replace(unwrapped=True), notes=data.notes)


def on_the_line(data: Snapshots) -> Snapshots:
    """Unwrap the periodic columns, and drop their periods from the schema."""
    if not data.schema.periods:
        return data
    return unwrapped(data).changed(schema=data.schema._replace(periods=(), unwrapped=False))
