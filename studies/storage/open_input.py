"""What a command starts from: a case file, or a stored result that already holds the modes."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import qnm_fem
from geometry.errors import InputError
from qnm_fem.eigen.stop import Interrupted
from qnm_fem.models.size_checks import check_size
from qnm_fem.modes.mode import ModeSet
from qnm_fem.parallel.mpi import world
from studies.case.files.portable import Portable, differences
from studies.case.files.reader import load_case
from studies.case.model import Case, in_file
from studies.runtime.atomic_files import together, write_text
from studies.runtime.mpi import is_first_rank
from studies.storage.seal import looks_stored

log = logging.getLogger("studies")


@dataclass
class Input:
    case: Case
    stored: Path | None = None
    """The stored result that holds the modes."""

    @cached_property
    def modes(self) -> ModeSet:
        """The modes of [solve], read or found on first use. After Ctrl-C, the best so far."""
        if self.stored:
            from studies.storage.modes_h5 import stored_modes

            log.info("reading the modes from %s", self.stored)
            return stored_modes(self.stored, self.case)
        resonator, request = self.case.resonator, self.case.request
        try:
            with in_file(self.case.source):
                modes = qnm_fem.find_modes(resonator, request)
        except Interrupted as stop:
            self.modes = stop.modes
            raise
        if modes.backend == "scipy" and world().size > 1:
            log.warning("SciPy cannot share a solve, so each rank did all of it. Use one rank, or SLEPc.")
        return modes

    def refit(self) -> None:
        """Fit measured materials again around the modes, if that pays. The case then holds the new fits."""
        # Other tables have frequencies of their own, which the first fit serves too.
        has_others = any(name != "radiation" for name in self.case.tables)
        if self.stored or has_others or not any(x.misfit for x in self.case.resonator.materials):
            return
        from qnm_fem.material_errors.refit import with_better_fits

        self.modes = with_better_fits(self.modes, qnm_fem.find_modes)
        self.case = replace(self.case, resonator=self.modes.resonator)

    def save(self, folder: Path) -> None:
        """Write the resolved case, and the modes if they were needed."""
        if not is_first_rank():
            return
        with together(folder):
            if "modes" in vars(self):
                from studies.storage.modes_h5 import save_modes

                save_modes(folder / "modes.h5", self.modes, self.case)
            portable = Portable.of(self.case)
            portable.write_files(folder)
            write_text(folder / "case.resolved.toml", portable.text())


def open_input(path: Path, stored: Path | None = None) -> Input:
    """The case at `path`, checked. Its modes come from `stored`, or from `path` if that is a result."""
    case, stored = read_case(path), stored or (path if is_stored(path) else None)
    if stored is None and case.solve is not None:
        with in_file(case.source):
            check_size(case.resonator, case.solve)
    if stored is not None and stored != path:
        solved = _stored_case(stored)
        case = replace(case, solve=case.solve or solved.solve)
        if keys := differences(case, solved):
            raise InputError(
                f"{stored} holds the modes of another case: {path} differs in {', '.join(keys[:6])}. "
                f"Leave --modes out, or start from the case.resolved.toml that was saved with it."
            )
    return Input(case, stored)


def read_case(path: Path) -> Case:
    """That of a case file, or of a stored result."""
    return _stored_case(path) if is_stored(path) else load_case(path)


def is_stored(path: Path) -> bool:
    """Whether the file is a stored result. A pipe is not, and must not lose its first bytes."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                return looks_stored(file)
    except (OSError, ValueError):
        pass
    return False


def _stored_case(path: Path) -> Case:
    from studies.storage.modes_h5 import stored_case

    return stored_case(path)
