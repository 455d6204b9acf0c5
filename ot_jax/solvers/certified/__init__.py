"""Transport with a certificate, by the dual extragradient method.

- The plan is a scaled kernel plus a product of two vectors, so it is lazy and has the right marginals. With
  epsilon > 0, convexity bounds its entropy term from above.
- The potentials are a double c-transform. A solve often ends within `annealing`, whose secant cancels their
  entropic bias. A warm start is reheated as far as the new problem needs.
- Each bound is moved outwards by a few round-offs of the potentials. A marginal within four round-offs of its
  weight counts as exact.
- Equal and nearly equal measures take no step: each point goes to its cheapest partner.
- Once the missing mass is negligible (3e-6 in float32, 3e-13 in float64) the plan drops the product. The
  bound still pays for that mass, by a `detour`.
"""
