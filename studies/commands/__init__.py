"""One module a command. Each holds a function of its own name, and imports heavy packages late.

May import: case, case.files, case.tables, output, paper, plots, pulses, radiation, runtime, spectra,
storage, sweep.
"""
