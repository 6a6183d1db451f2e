"""Robust, adaptive HMM speech recognition in JAX."""
