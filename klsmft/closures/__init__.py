"""Exact equations to a closed system in independent unknowns."""
