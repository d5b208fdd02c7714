from studies.case.files.reader import parse_case as parse_case
