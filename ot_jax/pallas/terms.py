"""A scaled kernel's entries, in a form that treats its two sides alike."""

from typing import NamedTuple

from jaxtyping import Array, Scalar


class Terms(NamedTuple):
    """exp(min(beta (f_i + g_j - C_ij) + lift_j, cap_j)). Once `transposed`, lift and cap go with i."""

    f: Array
    g: Array
    beta: Scalar
    lift: Array | float = 0.0
    cap: Array | float = 1.0
    columns_first: bool = False
    transposed: bool = False

    @property
    def T(self) -> "Terms":
        """The same entries, rounded alike."""
        return self._replace(
            f=self.g, g=self.f, columns_first=not self.columns_first, transposed=not self.transposed
        )
