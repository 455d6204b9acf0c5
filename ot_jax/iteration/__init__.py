"""What all solvers share: the loop, acceleration, derivatives and status."""
