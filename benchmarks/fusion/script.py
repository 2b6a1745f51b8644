"""What people write in place of `--fuse 9d`: python -m benchmarks.fusion.script LOG TRACK"""

import sys

import numpy as np
import pandas as pd
import vqf

from benchmarks.scripts import columns


def main(log, track):
    table = pd.read_csv(log).to_numpy()
    t, readings = table[:, 0], map(np.ascontiguousarray, np.split(table[:, 1:], 3, axis=1))
    q = vqf.VQF(t[1] - t[0]).updateBatch(*readings)["quat9D"]
    pd.DataFrame(columns(t, q)).to_csv(track, index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
