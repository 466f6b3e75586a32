"""Responses as functions of time: on a horizon, under a known input, and at their peak."""
