"""Responses from modes: spectra, the Purcell factor, and those of deformed shapes by morph or by Eq. (4).

May import: first_order, morph, surface_green.
"""
