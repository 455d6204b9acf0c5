"""Gromov-Wasserstein: transport between spaces that share no cost."""
