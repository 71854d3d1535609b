"""What every back end must do.

A back end's test file subclasses `Contract` and gives it a `settings` fixture: keyword arguments
for SandboxConfig. Where commands really are confined, it subclasses `Confinement` too. A stand-in
that runs them on the host must not, because those tests kill all that they can and fill limits.
One that can reuse its boxes also subclasses `Reuse`.
"""

from tests.sandboxes.contract.confinement import Confinement
from tests.sandboxes.contract.files import Files
from tests.sandboxes.contract.jobs import Jobs
from tests.sandboxes.contract.leases import Leases
from tests.sandboxes.contract.reuse import Reuse
from tests.sandboxes.contract.shell import Shell

__all__ = ["Confinement", "Contract", "Reuse"]


class Contract(Shell, Files, Jobs, Leases):
    pass
