"""Seeded generators of ordinary awkward data. A kind has one shape, and so needs one compilation."""

import functools

import numpy as np
from cases import digits
from scipy.sparse.csgraph import shortest_path
from sklearn import datasets
from sklearn.datasets import load_digits, load_sample_images
from sklearn.neighbors import kneighbors_graph

N, D, SIDE = 64, 4, 12


def _masses(w):
    return np.float32(w / w.sum())


def _weights(rng, groups=None):
    """A pair: uniform, nearly equal, unrelated, or sparse counts."""
    kind, ones = rng.integers(4), np.ones(N)
    if kind == 0:
        return ones, ones
    if kind == 1:
        groups = np.arange(N) if groups is None else groups
        return ones, 1 + 10 ** rng.uniform(-4.5, -1.5) * rng.normal(size=N)[groups]
    if kind == 2:
        return rng.lognormal(0, 1, (2, N))
    return rng.poisson(0.8, (2, N)) + (np.arange(N) == 0)


def clusters(rng):
    groups = np.arange(N) % rng.choice([2, 2, 3, 5, 8])
    centres = 10 ** rng.uniform(0.5, 1.4) * rng.normal(size=(N, D))[groups]
    x = centres + rng.normal(size=(N, D))
    return x, x if rng.random() < 0.3 else centres + rng.normal(size=(N, D)), *_weights(rng, groups), 8.0


def outliers(rng):
    x, y = rng.normal(size=(2, N, D))
    count = rng.integers(1, 4)
    far = 10 ** rng.uniform(0.7, 1.5) * rng.normal(size=(count, D))
    x[:count] += far
    y[:count] += far * (rng.random() < 0.7)
    return x, y, *_weights(rng), 8.0


def heavy_tails(rng):
    x, y = rng.standard_t(2, (2, N, D)) if rng.random() < 0.5 else rng.lognormal(0, 1.2, (2, N, D))
    return x, y, *_weights(rng), 20.0


def duplicates(rng):
    x, y = rng.integers(0, 3, (2, N, D))
    return x, y, *_weights(rng), 5.0


def near_copies(rng):
    x = rng.normal(size=(N, D))
    return x, x + 10 ** rng.uniform(-2, -0.5) * rng.normal(size=(N, D)), *_weights(rng), 8.0


def decaying_spectra(rng):
    x, y = rng.normal(size=(2, N, D)) * 10.0 ** -np.arange(D) + 10 * rng.normal(size=D)
    return x, y, *_weights(rng), 2.0


@functools.cache
def _tables():
    loaders = datasets.load_wine, datasets.load_iris, datasets.load_breast_cancer, datasets.load_diabetes
    return [loader(return_X_y=True)[0] for loader in loaders]


def tables(rng):
    table = _tables()[rng.integers(4)]
    table = table[:, rng.permutation(table.shape[1])[:D]]
    table = table / table.std(0) if rng.random() < 0.6 else table
    x, y = table[rng.permutation(len(table))[: 2 * N]].reshape(2, N, D)
    return x, y, *_weights(rng), 2 * table.var(0).sum()


CLOUDS = clusters, outliers, heavy_tails, duplicates, near_copies, decaying_spectra, tables


def cloud(seed):
    """x, y, a, b and an epsilon of 0.5% to 20% of the cost within the bulk."""
    rng = np.random.default_rng(seed)
    x, y, a, b, scale = CLOUDS[seed % len(CLOUDS)](rng)
    epsilon = np.float32(scale * 10 ** rng.uniform(-2.3, -0.7))
    return np.float32(x), np.float32(y), _masses(a), _masses(b), epsilon


def matrix(seed):
    """Costs with a big number or inf for "never", ties or both signs, with a, b and an epsilon."""
    rng = np.random.default_rng(seed)
    C, never = rng.random((N, N)), [1e6, 1e9, np.inf][seed // 4 % 3]
    a, b = rng.uniform(0.5, 1, (2, N)) if rng.random() < 0.5 else np.ones((2, N))
    if seed % 4 == 0:
        C[rng.random((N, N)) < rng.uniform(0.1, 0.7)] = never
    elif seed % 4 == 1:
        t = np.linspace(0, 1, N)
        C = np.where(abs(t[:, None] - t) < 0.3, abs(t[:, None] - t) + 0.1 * C, never)
    elif seed % 4 == 2:
        C = np.floor(C * rng.choice([2, 5, 100]))
    else:
        C = C - 0.3 + rng.normal(size=N)
    return np.float32(C), _masses(a), _masses(b), np.float32(10 ** rng.uniform(-2.3, -0.7))


@functools.cache
def _digits():
    return datasets.load_digits().images, digits()[:, 2:-2, 2:-2].reshape(-1, SIDE, 2, SIDE, 2).mean((2, 4))


def images(seed):
    """Two histograms on a square grid, and an epsilon of a quarter to ten squared pixels."""
    rng, small = np.random.default_rng(seed), _digits()[1]
    t = np.indices((SIDE, SIDE)) / (SIDE - 1)
    a, b = small[rng.integers(len(small), size=2)]
    if seed % 4 == 1:  # a noisy copy
        a = a + 20
        b = a * np.exp(10 ** rng.uniform(-2.3, -0.7) * rng.normal(size=a.shape))
    elif seed % 4 == 2:  # two samples of one law
        a, b = rng.poisson((a + 1) / a.sum() * 10 ** rng.uniform(1.5, 6), (2, SIDE, SIDE))
    elif seed % 4 == 3:  # distant blobs, of nearly equal masses
        blobs = np.stack([np.exp(-((t - c) ** 2).sum(0) / 0.01) for c in (0.1, 0.9)])
        a, b = (np.tensordot([1, w], blobs, 1) for w in (1, 1 + 10 ** rng.uniform(-4, -1)))
    return _masses(a), _masses(b), np.float32(10 ** rng.uniform(-0.6, 1) / (SIDE - 1) ** 2)


def line(seed):
    """Points and weights on the line, and a rho from far below the gaps to far above."""
    rng = np.random.default_rng(seed)
    if seed % 5 == 0:  # spectra with stray peaks
        x = rng.uniform(100, 1500, N)
        y = np.where(rng.random(N) < 0.25, rng.uniform(100, 1500, N), x + rng.normal(0, 0.01, N))
        a = rng.lognormal(0, 1.5, N)
        b = a * rng.lognormal(0, 0.3, N)
    elif seed % 5 == 1:
        (x, y), (a, b) = rng.standard_cauchy((2, N)), _weights(rng)
    else:
        x, y, a, b, _ = CLOUDS[seed // 5 % len(CLOUDS)](rng)
        x, y = x[:, 0], y[:, 0]
    b = _masses(b) * np.float32(rng.choice([1, 1, 0.7, 3]))
    return np.float32(x), np.float32(y), _masses(a), b, np.float32(10 ** rng.uniform(-2, 1.5))


def samples(seed):
    """Two tables of 30 features, with bad scales, few rows or a decaying spectrum."""
    rng = np.random.default_rng(seed)
    rows = rng.choice([8, 25, 200])
    if seed % 3 == 2:
        rotation = np.linalg.qr(rng.normal(size=(30, 30)))[0]
        return rng.normal(size=(2, rows, 30)) * np.arange(1, 31) ** -rng.uniform(0.5, 1.5) @ rotation
    table = _tables()[2] if seed % 3 else _digits()[0].reshape(-1, 64)[:, 17:47]
    return table[rng.permutation(len(table))[: 2 * rows]].reshape(2, rows, 30)


@functools.cache
def _supports():
    """Squared distances between 48 colours of photographs, 48 digits, and 48 vertices of a mesh."""
    rng = np.random.default_rng(0)
    colours = rng.choice(np.concatenate(load_sample_images().images).reshape(-1, 3), 48) / 255
    clouds = colours, load_digits().data[:48] / 16
    height = np.linspace(-1, 1, 50)[1:-1]
    turns, radius = np.pi * (1 + 5**0.5) * np.arange(48), np.sqrt(1 - height**2)
    edges = kneighbors_graph(
        np.c_[radius * np.cos(turns), radius * np.sin(turns), height], 5, mode="distance"
    )
    return [((x[:, None] - x) ** 2).sum(-1) for x in clouds] + [shortest_path(edges, directed=False) ** 2]


def histograms(seed):
    """A cost, five sparse measures on its support, weights for the first four, and epsilon."""
    rng, C = np.random.default_rng(seed), _supports()[seed % 3]
    shapes = np.exp(-C[rng.integers(48, size=(5, 2))] / (0.2 * C.mean())).sum(1)
    counts = np.array([rng.multinomial(200, shape / shape.sum()) for shape in shapes], float)
    weights = rng.dirichlet(np.full(4, 2.0))
    if seed % 4 == 1:
        weights[0] = 0
    if seed % 4 == 2:
        counts[1] = counts[0]
    return C, counts / 200, weights / weights.sum(), [0.05, 0.01, 0.002][seed // 3 % 3] * C.mean()
