"""Files of optical constants, and the search for poles that follow them. `fit` is the way in.

May import: materials.
"""
