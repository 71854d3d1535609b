"""This package holds all Ray code: the cluster, and thin actors around the layers below."""

import rollout_packages

rollout_packages.pin()
