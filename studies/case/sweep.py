from studies.case.tables.sweep import SweepTable as SweepTable
