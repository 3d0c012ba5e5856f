"""Products of Matérn factors on full grids, on sparse grids, and on either with extra points."""
