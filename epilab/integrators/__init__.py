"""Solvers: code generation, schemes, ensembles, events and space."""
