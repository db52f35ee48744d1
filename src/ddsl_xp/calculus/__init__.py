"""Symbolic analysis of a model's equations. Nothing here touches an array."""
