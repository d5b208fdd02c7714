"""`qnm-fem doctor`."""

from dataclasses import asdict
from typing import Annotated

import typer

from studies.command_parts import FAILED, JsonOption
from studies.runtime import terminal


def doctor(
    as_json: JsonOption = False,
    strict: Annotated[bool, typer.Option("--strict", help="Fail without SLEPc or MPI too.")] = False,
) -> None:
    """Say what is installed, what is missing and how to get it."""
    from studies.runtime.installation import examine, versions

    findings = examine()
    status = {finding.name: finding.status for finding in findings}
    can_solve = "missing" not in status.values()
    backend = ("slepc" if status["SLEPc"] == "ok" else "scipy") if can_solve else None
    if as_json:
        checks = [asdict(finding) for finding in findings]
        terminal.print_json({"backend": backend, "versions": versions(), "checks": checks})
    else:
        for finding in findings:
            terminal.say(f"{finding.status:8}{finding.name:10}{finding.detail}")
            if finding.remedy:
                terminal.say(f"{'':18}Remedy: {finding.remedy}")
        terminal.say(f"Ready, with the {backend} back end." if can_solve else "Nothing can be solved yet.")
    if not can_solve or (strict and "warning" in status.values()):
        raise typer.Exit(FAILED)
