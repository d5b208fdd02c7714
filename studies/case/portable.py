from studies.case.files.portable import Portable as Portable
