import os

from ot_jax.check import main

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or the checks' own processes get little
raise SystemExit(not main())
