"""Exact draws by rejection."""
