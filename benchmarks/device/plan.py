"""The parts, the most telling first, and their jobs. A rehearsal takes every contender, at tiny sizes."""

import re
from importlib.metadata import version
from itertools import product
from typing import NamedTuple


class Command(NamedTuple):
    name: str
    arguments: list  # of Python
    expected: str = ""  # a regular expression that its output must match. Such output joins the report.


class Race(NamedTuple):
    name: str
    kind: str  # its class, for pkgutil.resolve_name
    options: dict
    contenders: list  # the first is ours, and the others' times are compared to it


HOST = ["ours", "ours, on the host"]
BURSTS = ["ours", "ours, bursts of 1", "ours, bursts of 16"]
MOMENTUM, FLASH, TLA = "OTT-JAX, momentum", "FlashSinkhorn, alternating", "torch-linear-assignment"
FEW = [FLASH, MOMENTUM, "OTT-JAX, scaling", "OTT-JAX, Anderson", "OTT-JAX"]
MORE = [*FEW, f"{FLASH}, TF32", "FlashSinkhorn, symmetric", f"{MOMENTUM}, TF32"]
CLOUDS = list(product((128, 1024, 8192, 65_536), (3, 64)))
BATCHES = [(32, 3, 1024), (128, 64, 256), (512, 3, 32)]
GRIDS = [(64, 2, 1e-2), (64, 2, 2e-3), (256, 2, 2e-4), (1024, 2, 2e-3), (128, 3, 2e-3)]
MILLION = 1_000_000
EXAMPLES = "colour_network", "learned_embedding", "mnist_embedding"


def tests(name, workers, *paths, chosen=""):
    options = "-q", "--no-summary", "--continue-on-collection-errors", "-p", "device.pytest_rows"
    shared = "-n", str(workers), "--maxschedchunk", "1", "-p", "no:cacheprovider", "-k", chosen
    return Command(name, ["-m", "pytest", *options, *shared, *(f"tests/{path}" for path in paths)])


def script(path, arguments, expected):
    return Command(f"{path} {arguments}".strip(), f"{path} {arguments}".split(), expected)


def parts(rehearsal, workers):
    def sized(full, tiny):
        return tiny if rehearsal else full

    def races(kind, contenders, keys, full, tiny=(), **fixed):
        """A race for each row of values for these keys."""
        for values in sized(full, tiny):
            options = dict(zip(keys.split(), values, strict=False)) | fixed
            name = " ".join([kind.split(":")[1].lower(), *(f"{k}={v}" for k, v in options.items())])
            yield Race(name, f"device.{kind}", options, contenders)

    def entropic(kind, contenders, full, tiny=(), share=0.01):
        """A rehearsal has a smaller pilot and a smaller limit for a stored matrix, and so meets both."""
        for race in races(f"entropic:{kind}", contenders, "n d batch", full, tiny, share=share):
            yield race._replace(options=race.options | sized({}, {"pilot_size": 48, "stored": 48**2}))

    subnormals = "core/test_elementary.py::test_the_logarithm_of_a_subnormal_number"
    kernels = sized(
        ["pallas/test_pallas.py", subnormals, "solvers/exact"],
        ["pallas/test_pallas.py::test_each_kernel_matches_numpy_on_ragged_sizes", subnormals],
    )
    if rehearsal and tuple(map(int, re.findall(r"\d+", version("jax"))[:3])) >= (0, 11, 1):
        kernels.append("pallas/test_mosaic_gpu.py::test_each_kernel_matches_numpy_with_no_race[metric0]")
    demo, learned, fixed = (f"examples/{name}.py" for name in EXAMPLES)
    trained = r"The loss fell from 0\.\d+ to " + sized(r"0\.00", r"0\.\d")
    accuracy = sized(r"accuracy 0\.[7-9]", r"accuracy 0\.\d")
    others = "test_conformance.py", "gaussian", "solvers/line", "solvers/test_soft.py", "test_hard_inputs.py"
    check = sized("--costs sqeuclidean --sizes 8192", "--interpret --costs l1 --dimensions 2 --sizes 40")
    multiscale = "ours, multiscale", "FlashSinkhorn, multiscale"
    return {
        "kernels": [tests("the kernels' tests", workers, *kernels, chosen="not (cpu or tpu)")],
        "solvers": [tests("the solvers' tests", workers, "test_defaults.py", *sized(others, ()))],
        "sinkhorn": [*entropic("Solve", ["ours", *MORE], CLOUDS, [(40, 3)])],
        "gradient": [*entropic("Gradient", ["ours", *MORE], CLOUDS, [(40, 64)])],
        "batches": [
            *entropic("Solve", ["ours", *FEW], BATCHES, [(16, 64, 3)]),
            *entropic("Gradient", ["ours", *FEW], BATCHES, [(16, 3, 3)]),
        ],
        "barycenters": [
            *races(
                "barycenters:Barycenter",
                ["ours", "ours, defaults", "OTT-JAX, kernel", "OTT-JAX, log"],
                "side d epsilon method",
                [(*grid, method) for grid, method in product(GRIDS, ("IBP", "Debiased"))],
                [(24, 2, 0.02, "IBP"), (8, 3, 0.03, "Debiased")],
            ),
            *races(
                "barycenters:Coordinates",
                ["ours", "OTT-JAX, 10 iterations", "OTT-JAX, 30 iterations"],
                "side atoms targets",
                [(28, 10, 16), (28, 10, 512)],
                [(8, 3, 3)],
            ),
        ],
        "exact": [
            *races(
                "certified:Assignment",
                [*HOST, TLA, "SciPy"],
                "n d batch",
                [(300, 64, 208), (32, 3, 1024), (1024, 3), (2048, 64)],
                [(12, 3, 2)],
            ),
            *races("certified:Transport", [*HOST, TLA, "POT"], "n d", [(256, 3), (1024, 64)], [(12, 3)]),
            *races(
                "certified:Extragradient",
                ["ours, pallas", "ours, stream"],
                "n cost",
                [(8192, "l1"), (8192, "sqeuclidean"), (32_768, "l1")],
                [(20, "l1")],
            ),
        ],
        "training": [
            script(demo, sized("", "--colours 64 --steps 3"), trained),
            script(
                learned, sized("", "--epochs 1 --training 10 --held-out 40"), f"trained atoms: {accuracy}"
            ),
            *sized([script(fixed, "", f"Debiased: {accuracy}")], []),
            *sized([script(demo, "--colours 16384", trained)], []),  # which takes the kernels
        ],
        "tuning": [
            *entropic(
                "Solve",
                ["ours, dense", "ours, stream", "ours, pallas"],
                list(product((2048, 4096, 8192, 16_384), (3, 64))),
                [(24, 3)],
            ),
            *entropic("Solve", BURSTS, [(128, 3), (2048, 3)], [(24, 3)], share=0.002),
        ],
        "check": [script("-m ot_jax.check", check, "Every check passed")],
        "million-3": [
            *entropic("Solve", ["ours", *multiscale, FLASH, MOMENTUM], [(MILLION, 3)], [(100, 3)], 0.05),
            *entropic("Gradient", ["ours", FLASH, MOMENTUM], [(MILLION, 3)], share=0.05),
        ],
        "million-64": [*entropic("Solve", ["ours", FLASH, MOMENTUM], [(MILLION, 64)], [(100, 64)], 0.05)],
        "million-64-gradient": [
            *entropic("Gradient", ["ours", FLASH, MOMENTUM], [(MILLION, 64)], [(100, 64)], 0.05)
        ],
    }
