"""Skeleton: the nearest algebraic progression (Ragulskis et al. 2011)."""
