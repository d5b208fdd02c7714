"""Responses from modes: spectra, those of deformed shapes by Eq. (4), and the Purcell factor.

May import: first_order, surface_green.
"""
