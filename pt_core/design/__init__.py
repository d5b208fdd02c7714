"""The design loop: solve, search a cheap model inside a trust region, check by a full solve, move on.

May import: first_order, morph, reference, response.
"""
