"""From a case file to a checked case, and back to a file that can move to another machine.

May import: case, case.tables, runtime.
"""
