"""Tables of distances between collections of point clouds."""
