"""The linear algebra: float64 tensors in, float64 tensors out, and no GPyTorch."""
