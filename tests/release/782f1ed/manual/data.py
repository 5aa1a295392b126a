import numpy as np
import pandas as pd
import torchbridge as tb

table = pd.DataFrame({"stage": ["E8.5", "E8.5", "E10", "E10"], "size": [1.0, 1.2, 2.5, 2.9], "note": list("abcd")})
data = tb.Snapshots(table, time="stage")  # an AnnData object works the same way
print(data.notes)  # ['Left out text or empty columns: note.']
data = tb.Snapshots([0, 1], [np.zeros((5, 2)), np.ones((8, 2))], weights=[np.ones(5), np.arange(8)])

cells = pd.DataFrame({"day": [0, 0, 1, 1, 1, 1], "arm": ["untreated"] * 2 + list("AAAB"), "size": np.arange(6.0)})
data = tb.Snapshots(cells, time="day", groups="arm", common="untreated")
