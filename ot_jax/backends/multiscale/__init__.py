"""The back end for many points in few dimensions, which visits only some tiles of pairs one by one."""
