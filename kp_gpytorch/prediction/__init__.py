"""Prediction through GPyTorch's models."""
