"""Compile whole solves for devices that this machine lacks, and check that their memory is linear.

Nothing is run. Start this through `make compile-check`, which keeps libtpu off the network.
"""

import argparse
import os
import socket
import time

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import AbstractDevice, AbstractMesh, SingleDeviceSharding, use_abstract_mesh

import ot_jax as otx

GPU = """platform_name: "CUDA" device_description_str: "{name}" dnn_version_info {{ major: 9 minor: 8 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 8 minor: {minor} }} threads_per_block_limit: 1024 threads_per_warp: 32
  shared_memory_per_block: 49152 shared_memory_per_block_optin: {shared} shared_memory_per_core: {shared}
  threads_per_core_limit: 1536 core_count: {cores} fpus_per_core: 64 registers_per_core_limit: 65536
  registers_per_block_limit: 65536 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
  block_dim_limit_z: 65535 memory_bandwidth: 300000000000 l2_cache_size: 41943040 clock_rate_ghz: 1.4
  device_memory_size: 24000000000
}}"""
TPUS = {"v5e": "TPU v5 lite", "v6e": "TPU v6 lite"}
GPUS = {
    "A100": {"minor": 0, "shared": 166912, "cores": 108},
    "L4": {"minor": 9, "shared": 101376, "cores": 58},
}
# Each device meets every cost and dimension once, and the two of a kind pair them differently.
COSTS = {3: ("sqeuclidean", "l1"), 64: ("l1", "cosine"), 512: ("euclidean", "sqeuclidean")}


def describe(name):
    if name in TPUS:
        return topologies.get_topology_desc(f"{name}:2x2", "tpu").devices[0], AbstractDevice(
            TPUS[name], 1, "tpu"
        )
    config = GPU.format(name=f"NVIDIA {name}", **GPUS[name])
    device = topologies.get_topology_desc(name, "cuda", target_config=config, topology="1x1x1").devices[0]
    return device, AbstractDevice(f"NVIDIA {name}", 1, "cuda")


def sinkhorn(cloud):
    return jax.value_and_grad(lambda cloud: otx.sinkhorn(cloud, epsilon=0.1).value)(cloud)


def transport(cloud):
    return otx.transport(cloud, method=otx.Extragradient(anneal=False)).value


def temporaries(name, solve, cost, n, d):
    device, abstract = describe(name)
    points = jax.ShapeDtypeStruct((n, d), np.float32, sharding=SingleDeviceSharding(device))
    with use_abstract_mesh(AbstractMesh((), (), abstract_device=abstract)):
        run = jax.jit(lambda x, y: solve(otx.PointCloud(x, y, cost=cost)))
        lowered = run.trace(points, points).lower(lowering_platforms=(abstract.platform,))
        assert ("tpu_custom_call" if name in TPUS else "triton") in lowered.as_text(), "no kernel was chosen"
        return lowered.compile().memory_analysis().temp_size_in_bytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", nargs="+", default=[*TPUS, *GPUS])
    parser.add_argument("--more", action="store_true", help="add the extragradient method, or 2^20 points")
    options = parser.parse_args()
    if os.environ.get("TPU_SKIP_MDS_QUERY") != "1" or "eth0" in dict(socket.if_nameindex()).values():
        raise SystemExit("Use `make compile-check`, which cuts the network off.")
    print(
        "| device | solve | cost | d | n | temporaries (MB) | floats a point | seconds |\n"
        + "| --- " * 8
        + "|"
    )
    for name in options.devices:
        second = name in ("v6e", "L4")
        cases = [(sinkhorn, costs[second], 2**18, d) for d, costs in COSTS.items()]
        if options.more:
            cases.append((sinkhorn, COSTS[64][1], 2**20, 64) if second else (transport, "l1", 2**18, 3))
        for solve, cost, n, d in cases:
            start = time.perf_counter()
            size = temporaries(name, solve, cost, n, d)
            cells = (
                name,
                solve.__name__,
                cost,
                d,
                n,
                size // 10**6,
                size // (4 * n),
                round(time.perf_counter() - start),
            )
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)
            assert size <= 4 * n * (16 * d + 1024), "the temporaries are not linear in n"


if __name__ == "__main__":
    main()
