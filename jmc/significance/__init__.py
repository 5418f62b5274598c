"""Tests and confidence regions by simulation."""
