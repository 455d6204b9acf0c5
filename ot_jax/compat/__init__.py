"""All that rests on the inner workings or the release of JAX. `tests/compat` shows that each is needed."""
