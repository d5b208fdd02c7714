"""The process and its surroundings: the terminal, files written whole, MPI and the installation.

May import: no other folder.
"""
