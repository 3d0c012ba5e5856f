"""What the inputs look like: their order, and the grids they form. Found once for each training set."""
