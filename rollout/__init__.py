"""The driver: command line, scheduler, run folder and tracking."""

import rollout_packages

rollout_packages.pin()
