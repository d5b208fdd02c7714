"""How a search for modes ends early, and keeps what it has."""

from qnm_fem.modes.mode import ModeSet


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `find_modes`. `modes` is the best result so far."""

    def __init__(self, modes: ModeSet) -> None:
        super().__init__()
        self.modes = modes
