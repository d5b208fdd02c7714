"""MPI ranks and threads.

May import: no other folder.
"""
