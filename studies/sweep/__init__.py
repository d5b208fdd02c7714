"""Many solves: their points, the workers, the records on disk, and the modes followed across them.

May import: case, case.files, case.tables, output, plots, runtime, storage.
"""
