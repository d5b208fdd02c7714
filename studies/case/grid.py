from studies.case.tables.grid import MAX_POINTS as MAX_POINTS
