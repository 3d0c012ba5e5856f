"""The LinearOperators that GPyTorch sees. They keep shapes and dtypes, and leave the algebra to the solvers."""
