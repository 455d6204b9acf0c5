"""Compile the kernels and whole solves for devices that this machine lacks. Nothing is run.

Start this through tests/devices/run, which keeps libtpu off the network.
"""

import argparse
import os
import re
import socket
import time
from unittest import mock

import jax
import numpy as np
from hardware import DEVICES, every_pass, kernels_in, pretending
from jax.experimental import topologies

import ot_jax as otx

GPU = """platform_name: "CUDA" device_description_str: "{name}" dnn_version_info {{ major: 9 minor: 8 }}
gpu_device_info {{
  cuda_compute_capability {{ major: {major} minor: {minor} {features} }} threads_per_block_limit: 1024
  threads_per_warp: 32 shared_memory_per_block: 49152 shared_memory_per_block_optin: {shared}
  shared_memory_per_core: {shared} threads_per_core_limit: 1024 core_count: {cores} fpus_per_core: 64
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535 block_dim_limit_z: 65535 memory_bandwidth: 300000000000 l2_cache_size: 41943040
  clock_rate_ghz: 1.4 device_memory_size: 24000000000
}}"""
TPUS = {"v4": "v4:2x2x1", "v5e": "v5e:2x2", "v5p": "v5p:2x2x1", "v6e": "v6e:2x2"}
# Compute capability, KiB of shared memory for a block, and multiprocessors.
GPUS = {
    "T4": (7, 5, 64, 40),
    "A100": (8, 0, 163, 108),
    "A10G": (8, 6, 99, 80),
    "L4": (8, 9, 99, 58),
    "H100": (9, 0, 227, 132),
    "B200": (10, 0, 227, 148),
}
# Differences, a loop over them, and the matrix unit at the most coordinates.
KERNELS = ("sqeuclidean", 3), ("l1", 64), ("euclidean", 2048)
N = 2**18


def describe(name):
    if name in TPUS:
        return topologies.get_topology_desc(TPUS[name], "tpu").devices[0]
    major, minor, shared, cores = GPUS[name]
    features = "feature_extension: ACCELERATED_FEATURES" if major > 8 else ""
    config = GPU.format(
        name=DEVICES[name][0], major=major, minor=minor, features=features, shared=1024 * shared, cores=cores
    )
    return topologies.get_topology_desc(name, "cuda", target_config=config, topology="1x1x1").devices[0]


def sinkhorn(cloud):
    return jax.value_and_grad(lambda cloud: otx.sinkhorn(cloud, epsilon=0.1).value)(cloud)


def transport(cloud):
    return otx.transport(cloud, method=otx.Extragradient()).value


def exact(cloud):
    return otx.assignment(cloud).match, otx.transport(cloud, method=otx.Exact()).value


def assignment(cloud):
    return jax.vmap(lambda x: otx.assignment(otx.PointCloud(x, cloud.y)).match)(cloud.x.reshape(4, -1, 3))


def compiled(name, solve, cost, n, d):
    """The kind of kernel that the program calls, and the program."""
    single = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    points = jax.ShapeDtypeStruct((n, d), np.float32, sharding=single(describe(name)))
    run = jax.jit(lambda x, y: solve(otx.PointCloud(x, y, cost=cost)))
    # Mosaic GPU takes a card with no stated capability for an H100.
    capability = "{}.{}".format(*GPUS[name]) if name in GPUS else ""
    with (
        pretending(name),
        mock.patch("jax.sharding.AbstractDevice.compute_capability", capability, create=True),
    ):
        lowered = run.trace(points, points).lower(lowering_platforms=(DEVICES[name][1],))
        return kernels_in(lowered), lowered.compile()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kernels", nargs="*", default=["v4", "v5e", "v5p", "v6e", "L4"], help="devices")
    parser.add_argument("--solves", nargs="*", default=["v4", "T4", "A100"], help="devices")
    parser.add_argument("--exact", nargs="*", default=["v5e", "T4"], help="devices, for the exact solvers")
    parser.add_argument("--more", action="store_true", help="add to the solves: transport, and 2^20 points")
    parser.add_argument("--gpus-only", action="store_true", help="leave out the TPUs, which need libtpu")
    options = parser.parse_args()
    if options.gpus_only:
        for names in (options.kernels, options.solves, options.exact):
            names[:] = [name for name in names if name not in TPUS]
    if os.environ.get("TPU_SKIP_MDS_QUERY") != "1" or "eth0" in dict(socket.if_nameindex()).values():
        raise SystemExit("Use `make compile-check`, which cuts the network off.")
    if jax.__version_info__ >= (0, 11) and len({*options.kernels, *options.solves} & {*GPUS}) > 1:
        raise SystemExit("Name one GPU at a time. Mosaic GPU assembles for the first card that it meets.")
    solves = [(sinkhorn, "sqeuclidean", N, 3)]
    if options.more:
        solves += [(transport, "l1", N, 3), (sinkhorn, "cosine", N, 64), (sinkhorn, "cosine", 4 * N, 64)]
    cases = [(name, every_pass, cost, 2**14, d) for name in options.kernels for cost, d in KERNELS]
    cases += [(name, exact, "sqeuclidean", 256, 64) for name in options.exact]
    if jax.__version_info__ >= (0, 11, 1):
        cases += [(name, assignment, "sqeuclidean", 200, 3) for name in options.kernels if name in GPUS]
    print("| device | program | cost | n | d | by | temporaries (MB) | seconds |\n" + "| --- " * 8 + "|")
    for name, solve, cost, n, d in cases + [(name, *solve) for name in options.solves for solve in solves]:
        start = time.perf_counter()
        kind, program = compiled(name, solve, cost, n, d)
        size = program.memory_analysis().temp_size_in_bytes
        cells = name, solve.__name__, cost, n, d, kind, size // 10**6, round(time.perf_counter() - start)
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
        if solve is exact:  # these run in XLA, in float64
            continue
        assert (kind == "XLA") == (name == "T4"), "no kernel was chosen"
        assert size <= 4 * n * (16 * d + 1024), "the temporaries are not linear in n"
        if name in GPUS and solve not in (every_pass, assignment):
            text = program.as_text()
            assert re.search(r'known_trip_count":\{"n":"4"', text), "XLA would test each step of a burst"
            assert not re.search("cusolver|triangular", text, re.IGNORECASE), "a step calls a solver library"


if __name__ == "__main__":
    main()
