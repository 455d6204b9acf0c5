"""Give one photograph the colours of another, by certified transport under the l1 cost."""

import argparse
import time
from pathlib import Path

import numpy as np
from figures import save_panels
from skimage import data, transform

import ot_jax as otx


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--side", type=int, default=64, help="each picture has side^2 pixels, all transported"
    )
    parser.add_argument("--tol", type=float, default=1e-2)
    parser.add_argument("--output", type=Path, default=Path("output/colour_transfer.png"))
    options = parser.parse_args()

    source, palette = (
        transform.resize(image, (options.side, options.side)).astype(np.float32)
        for image in (data.astronaut(), data.coffee()[:, 100:500])
    )
    start = time.perf_counter()
    cloud = otx.PointCloud(source.reshape(-1, 3), palette.reshape(-1, 3), cost="l1")
    solution = otx.transport(cloud, tol=options.tol, progress=True)
    result = np.clip(solution.plan.barycentric_map(), 0, 1).reshape(source.shape)
    print(f"{solution}\n{time.perf_counter() - start:.1f} s, with compilation")
    save_panels([{"source": source, "palette": palette, "result": result}], options.output)


if __name__ == "__main__":
    main()
