"""Vecchia's approximation for scattered inputs, with a global part of low rank. It runs only on request."""
