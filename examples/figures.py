"""Figures for the examples."""

import matplotlib.pyplot as plt


def save_panels(rows, path, size=1.9):
    """Save a table of images. Each row is a dict from a title to an image, or a list of images."""
    columns = max(map(len, rows))
    figure, axes = plt.subplots(
        len(rows),
        columns,
        figsize=(size * columns, (size + 0.2) * len(rows)),
        squeeze=False,
        layout="constrained",
    )
    for axis in axes.flat:
        axis.axis("off")
    for row, line in zip(rows, axes, strict=True):
        for axis, (title, image) in zip(
            line, row.items() if isinstance(row, dict) else (("", x) for x in row), strict=False
        ):
            axis.imshow(image, cmap="magma")
            axis.set_title(title, fontsize=10)
    save(figure, path)


def save(figure, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    print(f"Saved {path}.")
