import anndata
import numpy as np
import pandas as pd
import torchbridge as tb

day, kind = np.repeat([0, 2, 4], 60), np.arange(180) % 2
obs = pd.DataFrame({"day": day, "type": np.array(["neuron", "glia"])[kind]}, index=[f"cell{i}" for i in range(180)])
embedding = np.random.default_rng(0).normal(size=(180, 5)) + (day * kind)[:, None]
anndata.AnnData(np.zeros((180, 1)), obs, obsm={"X_pca": embedding}).write_h5ad("cells.h5ad")

command("interpolate cells.h5ad --time day --key X_pca --label type --growth --source --at 1 3 --out run")

cells = anndata.read_h5ad("cells.h5ad")
data = tb.Snapshots.read(cells, time="day", key="X_pca", labels="type")
model = tb.interpolate(data, growth=True)

origins = model.fates(4, 0)  # a row for each cell of day 4, under its name; a column for each type of day 0
fates = pd.concat([model.fates(t, 4) for t in model.times])
cells.obs = cells.obs.join(fates.add_prefix("fate_"))
cells.obs["growth"] = pd.concat([pd.Series(model.growth(t).numpy(), n) for t, n in zip(model.times, data.names)])
paths = model.sample([0, 1, 4], 100, rows=["cell0", "cell1"])  # from chosen cells

couplings = {
    (s, t): anndata.AnnData(model.plan(s, t).numpy(), pd.DataFrame(index=rows), pd.DataFrame(index=columns))
    for s, t, rows, columns in zip(model.times, model.times[1:], data.names, data.names[1:])
}
cells.obs["day"] = cells.obs["day"].astype(float).astype("category")
